/* `Optimizer.step` for one matrix, on the steps that keep its eigenbases. */

typedef struct { /* as `fused._SoapJob` */
  int64_t m, n;
  float *weight, *gradient, *mean, *square, *L, *R, *QL, *QR;
  const float *numbers; /* β₁, β₂, ε, the step's size, and whether the covariances are updated */
} SoapJob;

/* Into the scratch layout, as it is and transposed; either may be left out. */
static void spread(int64_t m, int64_t n, int64_t stride, const float *A, float *same, float *turned) {
  if (same) EACH(i, m) memcpy(same + i * stride, A + i * n, 4 * n);
  if (turned) EACH(j, n) EACH(i, m) turned[j * stride + i] = A[i * n + j];
}

static void blend(int64_t n, int64_t stride, float *restrict covariance, const float *fresh, float beta) {
  EACH(i, n) EACH(j, n) covariance[i * n + j] += (1 - beta) * (fresh[i * stride + j] - covariance[i * n + j]);
}

int64_t soap_scratch(const SoapJob *job) {
  int64_t stride = stride_for(larger(job->m, job->n));
  return 6 * stride * stride;
}

void soap(const SoapJob *job, float *scratch) {
  int64_t m = job->m, n = job->n, stride = stride_for(larger(m, n)), size = stride * stride;
  float *G = scratch, *work = G + size, *left = work + size, *right = left + size;
  float *right_turned = right + size, *turned = right_turned + size;
  float beta1 = job->numbers[0], beta2 = job->numbers[1], eps = job->numbers[2], rate = job->numbers[3];
  spread(m, n, stride, job->gradient, G, job->numbers[4] ? turned : 0);
  if (job->numbers[4]) {
    product(m, m, n, stride, G, turned, work, 0);
    blend(m, stride, job->L, work, beta2);
    product(n, n, m, stride, turned, G, work, 0);
    blend(n, stride, job->R, work, beta2);
  }
  spread(m, m, stride, job->QL, left, 0);
  spread(n, n, stride, job->QR, right, right_turned);
  memset(work, 0, 4 * stride * m);
  product(m, n, m, stride, left, G, work, 1);
  product(m, n, n, stride, work, right, G, 0);
  EACH(i, m) {
    float *restrict g = G + i * stride, *restrict mean = job->mean + i * n;
    float *restrict square = job->square + i * n;
    _Pragma("omp simd") EACH(j, n) {
      mean[j] += (1 - beta1) * (g[j] - mean[j]);
      square[j] = beta2 * square[j] + (1 - beta2) * g[j] * g[j];
      g[j] = mean[j] / (sqrtf(square[j]) + eps);
    }
  }
  product(m, n, m, stride, left, G, work, 0);
  product(m, n, n, stride, work, right_turned, G, 0);
  EACH(i, m) EACH(j, n) job->weight[i * n + j] -= rate * G[i * stride + j];
}
