/* `Optimizer.step` for one matrix. */

typedef struct { /* as `fused._SoapJob` */
  int64_t m, n;
  float *weight, *gradient, *mean, *square, *L, *R, *QL, *QR;
  const float *numbers; /* β₁, β₂, ε, the step's size; whether covariances and bases are updated */
} SoapJob;

/* Into the scratch layout, as it is and transposed; either may be left out. */
static void spread(int64_t m, int64_t n, int64_t stride, const float *A, float *same, float *turned) {
  if (same) EACH(i, m) memcpy(same + i * stride, A + i * n, 4 * n);
  if (turned) EACH(j, n) EACH(i, m) turned[j * stride + i] = A[i * n + j];
}

static void blend(int64_t n, int64_t stride, float *restrict covariance, const float *fresh, float beta) {
  EACH(i, n) EACH(j, n) covariance[i * n + j] += (1 - beta) * (fresh[i * stride + j] - covariance[i * n + j]);
}

/* A += factor·v·vᵀA, in its rows and columns from k on. It may touch a few columns before them. */
static void reflect(int64_t n, int64_t k, int64_t stride, const float *v, float factor, float *A) {
  for (int64_t j = k - k % LANES; j < n; j += LANES) {
    vector sum = {0};
    for (int64_t i = k; i < n; i++) sum += v[i] * *(vector *)(A + i * stride + j);
    sum *= factor;
    for (int64_t i = k; i < n; i++) *(vector *)(A + i * stride + j) += v[i] * sum;
  }
}

/* Replaces A by the Q of its QR decomposition, through Householder's reflections, the rows of V. */
static void orthonormalise(int64_t n, int64_t stride, float *A, float *V) {
  float factors[n];
  EACH(k, n) {
    float *v = V + k * stride, tail = 0, head = A[k * stride + k];
    for (int64_t i = k + 1; i < n; i++) v[i] = A[i * stride + k], tail += v[i] * v[i];
    float size = copysignf(sqrtf(head * head + tail), head);
    v[k] = head + size, factors[k] = tail > 1e-30f ? -1 / (size * v[k]) : 0;
    reflect(n, k, stride, v, factors[k], A);
  }
  memset(A, 0, 4 * n * stride);
  EACH(i, n) A[i * stride + i] = 1;
  for (int64_t k = n - 1; k >= 0; k--) reflect(n, k, stride, V + k * stride, factors[k], A);
}

/* One power iteration, as in `Optimizer._precondition`. The moments have n rows, and their entry
 * (i, j) is at i·down + j·across. */
static void refresh(int64_t n, int64_t others, int64_t down, int64_t across, int64_t stride,
                    const float *covariance, float *basis, float *mean, float *square, float *scratch) {
  float *old = scratch, *a = old + stride * stride, *b = a + stride * stride, *fresh = b + stride * stride;
  float size = 1e-30f, strengths[n];
  int64_t order[n];
  memset(scratch, 0, 16 * stride * stride);
  spread(n, n, stride, basis, old, 0);
  EACH(i, n) size = fmaxf(size, covariance[i * n + i]), strengths[i] = 0;
  EACH(i, n) EACH(j, n) a[i * stride + j] = covariance[i * n + j] / size;
  product(n, n, n, stride, a, old, b, 0);
  EACH(i, n) EACH(j, n) {
    b[i * stride + j] += 1e-7f * old[i * stride + j];
    strengths[j] += old[i * stride + j] * b[i * stride + j];
  }
  EACH(j, n) { /* a stable sort, the strongest first */
    int64_t place = j;
    for (; place && strengths[order[place - 1]] < strengths[j]; place--) order[place] = order[place - 1];
    order[place] = j;
  }
  EACH(i, n) EACH(j, n) fresh[i * stride + j] = b[i * stride + order[j]];
  orthonormalise(n, stride, fresh, a);
  EACH(i, n) memcpy(basis + i * n, fresh + i * stride, 4 * n);

  EACH(i, n) EACH(j, others) a[i * stride + j] = square[order[i] * down + j * across];
  EACH(i, n) EACH(j, others) square[i * down + j * across] = a[i * stride + j];
  EACH(i, n) EACH(j, others) a[i * stride + j] = mean[i * down + j * across];
  product(n, others, n, stride, old, a, b, 0);
  memset(a, 0, 4 * n * stride);
  product(n, others, n, stride, fresh, b, a, 1);
  EACH(i, n) EACH(j, others) mean[i * down + j * across] = a[i * stride + j];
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
  if (job->numbers[5]) {
    refresh(m, n, n, 1, stride, job->L, job->QL, job->mean, job->square, work);
    refresh(n, m, 1, n, stride, job->R, job->QR, job->mean, job->square, work);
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
