/* `losses.Regression` for one float32 network with sin activations, in a single pass.
 *
 * It follows `Network.__call__` and `Network.backward`, but takes a tile of points through every
 * layer while they are in the cache. The linear head counts as one more layer.
 */

#define TILE 64

typedef struct { /* as `fused._RegressionJob` */
  int64_t dim, circles, width, depth, kinks, points, particles, use_distance;
  float kappa, value_weight;
  const float *first, *hidden, *last, *kink_weights;
  float *d_first, *d_hidden, *d_last, *d_kinks, *loss;
  const float *inputs, *targets, *values, *maps, *normals, *shares;
  const int64_t *rows;
} RegressionJob;

typedef struct { /* a layer: its weights, and a row for each point of the tile */
  int64_t in, out;
  float *matrix, *transposed, *d_matrix; /* with the bias in row `in` */
  float *y, *tangent;                    /* its input, and ∂loss/∂(∂value/∂y) */
  float *slope, *adjoint, *pulled, *d_a; /* σ'(a), ∂value/∂σ(a), ∂value/∂a and ∂loss/∂a */
} Layer;

/* y ← sin(y + bias) and slope ← cos(y + bias): Taylor's series, after taking out multiples of π. */
static void activate(int64_t n, float *restrict y, float *restrict slope, const float *bias) {
  EACH(j, n) {
    float a = y[j] + bias[j], shifted = a * 0.31830988618f + 12582912.f; /* 1.5·2²³ rounds */
    float turns = shifted - 12582912.f, sign;
    uint32_t bits;
    memcpy(&bits, &shifted, 4);
    bits = bits << 31 | 0x3f800000; /* ±1, by the parity of the turns */
    memcpy(&sign, &bits, 4);
    float r = (a - turns * 3.140625f) - turns * 9.67653589793e-4f, q = r * r;
    float s = 1 / 362880.f + q * (-1 / 39916800.f + q * (1 / 6227020800.f));
    float c = 1 / 40320.f + q * (-1 / 3628800.f + q * (1 / 479001600.f));
    y[j] = sign * (r + r * q * (-1 / 6.f + q * (1 / 120.f + q * (-1 / 5040.f + q * s))));
    slope[j] = sign * (1 + q * (-1 / 2.f + q * (1 / 24.f + q * (-1 / 720.f + q * c))));
  }
}

/* One point's weighted loss. Fills in its gradients in the network's value and slope. */
static float point_loss(const RegressionJob *job, int64_t point, float value, const float *slope,
                        float *d_value, float *restrict d_slope) {
  int64_t d = job->dim, k = job->circles, row = job->rows[point];
  const float *map = job->maps + row / job->particles * d * d;
  float e[d], square = 0, share = job->shares[point], gap = value - job->values[row];
  EACH(j, d) e[j] = -job->targets[row * d + j];
  EACH(i, d) EACH(j, d) e[j] += slope[i] * map[i * d + j];
  EACH(j, k) { /* as `circles.tangential` */
    const float *normal = job->normals + row * 2 * k + j;
    float *pair = e + d - 2 * k + j, along = pair[0] * normal[0] + pair[k] * normal[k];
    pair[0] -= along * normal[0], pair[k] -= along * normal[k];
  }
  EACH(j, d) square += e[j] * e[j];
  float factor = share * (job->use_distance ? 1 / (sqrtf(square) + 1e-12f) : 2);
  EACH(i, d) {
    float sum = 0;
    _Pragma("omp simd reduction(+:sum)") EACH(j, d) sum += map[i * d + j] * e[j];
    d_slope[i] = factor * sum;
  }
  d_slope[d] = 0;
  *d_value = share * job->value_weight * ((gap > 0) - (gap < 0));
  float loss = job->use_distance ? sqrtf(square) : square;
  return share * (job->value_weight ? loss + job->value_weight * fabsf(gap) : loss);
}

static float tile(const RegressionJob *job, int64_t start, const Layer *layers, int64_t stride, float *spare) {
  int64_t n = job->points - start < TILE ? job->points - start : TILE, K = job->kinks;
  const Layer *head = layers + job->depth - 1, *l;
  const float *weight = job->kink_weights;
  float value[TILE], d_value[TILE], rounding[K + 1], loss = 0;
  float *outputs = head->slope, *size = head->adjoint;
  EACH(j, K) rounding[j] = expf(2 * weight[K + j]);

  /* The value, and its gradient in the inputs. */
  EACH(i, n) memcpy(layers->y + i * stride, job->inputs + job->rows[start + i] * layers->in,
                    4 * layers->in);
  for (l = layers; l < head; l++) {
    product(n, l->out, l->in, stride, l->y, l->matrix, l[1].y, 0);
    EACH(i, n) activate(l->out, l[1].y + i * stride, l->slope + i * stride, l->matrix + l->in * stride);
  }
  product(n, head->out, head->in, stride, head->y, head->matrix, outputs, 0);
  EACH(i, n) {
    float sum = outputs[i * stride];
    head->pulled[i * stride] = 1;
    _Pragma("omp simd reduction(+:sum)") EACH(j, K) {
      int64_t at = i * stride + 1 + j;
      size[at] = sqrtf(outputs[at] * outputs[at] + rounding[j]);
      head->pulled[at] = weight[j] * outputs[at] / size[at];
      sum += weight[j] * size[at];
    }
    value[i] = sum;
  }
  for (l = head; l >= layers; l--) {
    if (l < head) EACH(at, n * stride) l->pulled[at] = l->adjoint[at] * l->slope[at];
    product(n, l->in, l->out, stride, l->pulled, l->transposed, l > layers ? l[-1].adjoint : spare, 0);
  }

  EACH(i, n) loss += point_loss(job, start + i, value[i], spare + i * stride, d_value + i,
                                layers->tangent + i * stride);

  /* Back through the gradient's pass, which runs forward through the layers. */
  for (l = layers; l <= head; l++) {
    product(n, l->out, l->in, stride, l->tangent, l->matrix, l->d_a, 0);
    if (l < head) _Pragma("omp simd") EACH(at, n * stride) {
      l[1].tangent[at] = l->d_a[at] * l->slope[at];
      l->d_a[at] *= -l->adjoint[at] * l[1].y[at];
    }
  }
  EACH(i, n) {
    float v = head->d_a[i * stride] = d_value[i];
    _Pragma("omp simd") EACH(j, K) {
      int64_t at = i * stride + 1 + j;
      float inverse = 1 / size[at], d_slope = head->d_a[at], d_sign = d_slope * inverse * inverse;
      float sign = outputs[at] * inverse, bend = weight[j] * rounding[j] * inverse;
      head->d_a[at] = v * weight[j] * sign + d_sign * bend;
      job->d_kinks[j] += v * size[at] + d_slope * sign;
      job->d_kinks[K + j] += bend * (v - d_sign * outputs[at]);
    }
  }
  /* And back through the value's. */
  for (l = head; l >= layers; l--) {
    if (l < head) {
      product(n, l->out, l[1].out, stride, l[1].d_a, l[1].transposed, spare, 0);
      EACH(at, n * stride) l->d_a[at] += spare[at] * l->slope[at];
    }
    EACH(i, n) l->y[i * stride + l->in] = 1; /* gathers the bias's gradient too */
    product(l->in + 1, l->out, n, stride, l->y, l->d_a, l->d_matrix, 1);
    product(l->in, l->out, n, stride, l->tangent, l->pulled, l->d_matrix, 1);
    EACH(i, n) l->y[i * stride + l->in] = 0;
  }
  return loss;
}

static int64_t stride_of(const RegressionJob *job) {
  return stride_for(larger(job->width, larger(job->dim, job->kinks) + 1));
}

int64_t regression_scratch(const RegressionJob *job) {
  int64_t stride = stride_of(job);
  return stride * (job->depth * (3 * stride + 6 * TILE) + TILE);
}

/* `scratch` starts as zeros and serves one shape of network, so that its padding stays zero. */
void regression(const RegressionJob *job, float *scratch) {
  int64_t stride = stride_of(job), width = job->width, depth = job->depth;
  Layer layers[depth];
  EACH(k, depth) {
    Layer *l = layers + k;
    int is_head = k == depth - 1, is_hidden = k && !is_head;
    float **arrays[] = {&l->matrix, &l->transposed, &l->d_matrix, &l->y, &l->tangent,
                        &l->slope,  &l->adjoint,    &l->pulled,   &l->d_a};
    EACH(i, 9) *arrays[i] = scratch, scratch += stride * (i < 3 ? stride : TILE);
    l->in = k ? width : job->dim + 1, l->out = is_head ? 1 + job->kinks : width;
    const float *w = is_head ? job->last : k ? job->hidden + (k - 1) * (width + 1) * width : job->first;
    float factor = is_hidden ? job->kappa : 1;
    EACH(i, l->in + !is_head) EACH(j, l->out) l->matrix[i * stride + j] = factor * w[i * l->out + j];
    if (is_hidden) EACH(i, width) l->matrix[i * stride + i] += 1; /* the skip connection */
    EACH(j, l->out) EACH(i, l->in) l->transposed[j * stride + i] = l->matrix[i * stride + j];
    memset(l->d_matrix, 0, 4 * stride * stride);
  }
  *job->loss = 0;
  EACH(j, 2 * job->kinks) job->d_kinks[j] = 0;
  for (int64_t start = 0; start < job->points; start += TILE)
    *job->loss += tile(job, start, layers, stride, scratch);
  EACH(k, depth) {
    const Layer *l = layers + k;
    int is_head = k == depth - 1;
    float *g = is_head ? job->d_last : k ? job->d_hidden + (k - 1) * (width + 1) * width : job->d_first;
    float factor = k && !is_head ? job->kappa : 1;
    EACH(i, l->in + !is_head) EACH(j, l->out) g[i * l->out + j] = factor * l->d_matrix[i * stride + j];
  }
}
