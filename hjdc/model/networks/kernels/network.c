/* One float32 network with sin or tanh activations, on a tile of rows that stays in the cache.
 *
 * It follows `Network.__call__` and `Network.backward`. The linear head counts as one more layer.
 */

#define TILE 64

typedef struct { /* as `compiled.Net`. With no `first` there is no network. */
  int64_t inputs, width, depth, kinks, terms, is_tanh;
  float kappa;
  const float *first, *hidden, *last, *kink_weights, *own_first, *own_last;
  float *d_first, *d_hidden, *d_last, *d_kinks, *d_own_first, *d_own_last;
} Net;

typedef struct { /* a layer: its weights, and a row for each point of the tile */
  int64_t in, out;
  float *matrix, *transposed, *d_matrix; /* with the bias in row `in` */
  float *y, *tangent;                    /* its input, and ∂loss/∂(∂value/∂y) */
  float *slope, *adjoint, *pulled, *d_a; /* σ'(a), ∂value/∂σ(a), ∂value/∂a and ∂loss/∂a */
} Layer;

/* y ← sin(y + bias) and slope ← cos(y + bias): Taylor's series, after taking out multiples of π. */
static void sine(int64_t n, float *restrict y, float *restrict slope, const float *bias) {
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

/* Likewise for tanh a = 1 − 2/(exp(2a) + 1), after taking multiples of log 2 out of 2a. */
static void hyperbolic(int64_t n, float *restrict y, float *restrict slope, const float *bias) {
  EACH(j, n) {
    float a = 2 * (y[j] + bias[j]), power;
    a = a > 40 ? 40 : a, a = a < -40 ? -40 : a; /* NaN stays NaN */
    float shifted = a * 1.44269504089f + 12582912.f, r = a - (shifted - 12582912.f) * 0.69314718056f;
    uint32_t bits;
    memcpy(&bits, &shifted, 4);
    bits = (bits + 127) << 23;
    memcpy(&power, &bits, 4);
    float tail = 1 / 24.f + r * (1 / 120.f + r * (1 / 720.f + r * (1 / 5040.f)));
    float grown = power * (1 + r * (1 + r * (1 / 2.f + r * (1 / 6.f + r * tail))));
    float gap = 2 / (grown + 1);
    y[j] = 1 - gap, slope[j] = gap * (2 - gap);
  }
}

static inline void add_multiple(int64_t n, float *restrict sum, float factor, const float *row) {
  _Pragma("omp simd") EACH(j, n) sum[j] += factor * row[j];
}

static inline float dot(int64_t n, const float *a, const float *b) {
  float sum = 0;
  _Pragma("omp simd reduction(+:sum)") EACH(j, n) sum += a[j] * b[j];
  return sum;
}

static int64_t stride_of(const Net *net) {
  return stride_for(larger(net->width, larger(net->inputs, net->kinks + 1)));
}

static int64_t scratch_of(const Net *net, int64_t tiles) {
  int64_t stride = stride_of(net);
  return net->first ? stride * (net->depth * (3 * stride + 6 * TILE * tiles) + TILE) : 0;
}

/* Fills in `tiles` runs of layers that share their weights. Returns a spare tile, which comes last.
 * `scratch` starts as zeros and serves one shape of network, so that its padding stays zero. */
static float *lay_out(const Net *net, Layer *layers, int64_t tiles, float *scratch) {
  int64_t stride = stride_of(net), width = net->width, depth = net->depth;
  EACH(k, depth) {
    Layer *l = layers + k;
    int is_head = k == depth - 1, is_hidden = k && !is_head;
    float **arrays[] = {&l->matrix, &l->transposed, &l->d_matrix};
    EACH(i, 3) *arrays[i] = scratch, scratch += stride * stride;
    l->in = k ? width : net->inputs, l->out = is_head ? 1 + net->kinks : width;
    const float *w = is_head ? net->last : k ? net->hidden + (k - 1) * (width + 1) * width : net->first;
    float factor = is_hidden ? net->kappa : 1;
    EACH(i, l->in + !is_head) EACH(j, l->out) l->matrix[i * stride + j] = factor * w[i * l->out + j];
    if (is_hidden) EACH(i, width) l->matrix[i * stride + i] += 1; /* the skip connection */
    EACH(j, l->out) EACH(i, l->in) l->transposed[j * stride + i] = l->matrix[i * stride + j];
    memset(l->d_matrix, 0, 4 * stride * stride);
  }
  EACH(k, tiles * depth) {
    Layer *l = layers + k;
    *l = layers[k % depth];
    float **arrays[] = {&l->y, &l->tangent, &l->slope, &l->adjoint, &l->pulled, &l->d_a};
    EACH(i, 6) *arrays[i] = scratch, scratch += stride * TILE;
  }
  if (net->d_kinks) EACH(j, 2 * net->kinks) net->d_kinks[j] = 0;
  if (net->d_own_first) {
    memset(net->d_own_first, 0, 4 * net->terms * (net->inputs + 1) * width);
    memset(net->d_own_last, 0, 4 * net->terms * width);
  }
  return scratch;
}

static void hand_back(const Net *net, const Layer *layers) {
  int64_t stride = stride_of(net), width = net->width;
  EACH(k, net->depth) {
    const Layer *l = layers + k;
    int is_head = k == net->depth - 1;
    float *g = is_head ? net->d_last : k ? net->d_hidden + (k - 1) * (width + 1) * width : net->d_first;
    float factor = k && !is_head ? net->kappa : 1;
    EACH(i, l->in + !is_head) EACH(j, l->out) g[i * l->out + j] = factor * l->d_matrix[i * stride + j];
  }
}

/* For each row i of the tile: where the own weights of its site, (site + i) mod terms, begin. */
#define EACH_OWN(i, first, last) \
  if (net->own_first) \
    for (int64_t i = 0, last = site * width, first; first = last * (inputs + 1), i < n; \
         i++, last = last + width < net->terms * width ? last + width : 0)

/* From n rows of inputs in the first layer's y: their values, and in `slopes` their gradients. */
static void forward(const Net *net, const Layer *layers, int64_t n, int64_t site, float *value, float *slopes) {
  int64_t K = net->kinks, stride = stride_of(net), width = net->width, inputs = net->inputs;
  const Layer *head = layers + net->depth - 1, *l;
  const float *weight = net->kink_weights;
  float rounding[K + 1], *outputs = head->slope, *size = head->adjoint;
  EACH(j, K) rounding[j] = expf(2 * weight[K + j]);
  for (l = layers; l < head; l++) {
    product(n, l->out, l->in, stride, l->y, l->matrix, l[1].y, 0);
    if (l == layers) EACH_OWN(i, own, _) EACH(j, inputs + 1)
      add_multiple(width, l[1].y + i * stride, j < inputs ? l->y[i * stride + j] : 1, net->own_first + own + j * width);
    EACH(i, n) (net->is_tanh ? hyperbolic : sine)(l->out, l[1].y + i * stride, l->slope + i * stride, l->matrix + l->in * stride);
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
    product(n, l->in, l->out, stride, l->pulled, l->transposed, l > layers ? l[-1].adjoint : slopes, 0);
    if (l == head) EACH_OWN(i, _, own) {
      value[i] += dot(width, head->y + i * stride, net->own_last + own);
      add_multiple(width, l[-1].adjoint + i * stride, 1, net->own_last + own);
    }
  }
  EACH_OWN(i, own, _) EACH(j, inputs)
    slopes[i * stride + j] += dot(width, layers->pulled + i * stride, net->own_first + own + j * width);
}

/* Adds to the weights' gradients, from the loss's in the values and, in the first layer's tangent,
 * in the slopes. */
static void backward(const Net *net, const Layer *layers, int64_t n, int64_t site, const float *d_value, float *spare) {
  int64_t K = net->kinks, stride = stride_of(net), width = net->width, inputs = net->inputs;
  const Layer *head = layers + net->depth - 1, *l;
  const float *weight = net->kink_weights;
  float rounding[K + 1], *outputs = head->slope, *size = head->adjoint;
  EACH(j, K) rounding[j] = expf(2 * weight[K + j]);
  float is_tanh = net->is_tanh, is_sin = 1 - is_tanh;

  /* Back through the gradient's pass, which runs forward through the layers. */
  for (l = layers; l <= head; l++) {
    product(n, l->out, l->in, stride, l->tangent, l->matrix, l->d_a, 0);
    if (l == layers) EACH_OWN(i, own, _) EACH(j, inputs)
      add_multiple(width, l->d_a + i * stride, l->tangent[i * stride + j], net->own_first + own + j * width);
    if (l < head) _Pragma("omp simd") EACH(at, n * stride) {
      l[1].tangent[at] = l->d_a[at] * l->slope[at];
      l->d_a[at] *= -l->adjoint[at] * l[1].y[at] * (is_sin + 2 * is_tanh * l->slope[at]); /* σ″ */
    }
  }
  EACH(i, n) {
    float v = head->d_a[i * stride] = d_value[i];
    _Pragma("omp simd") EACH(j, K) {
      int64_t at = i * stride + 1 + j;
      float inverse = 1 / size[at], d_slope = head->d_a[at], d_sign = d_slope * inverse * inverse;
      float sign = outputs[at] * inverse, bend = weight[j] * rounding[j] * inverse;
      head->d_a[at] = v * weight[j] * sign + d_sign * bend;
      net->d_kinks[j] += v * size[at] + d_slope * sign;
      net->d_kinks[K + j] += bend * (v - d_sign * outputs[at]);
    }
  }
  /* And back through the value's. */
  for (l = head; l >= layers; l--) {
    if (l < head) {
      product(n, l->out, l[1].out, stride, l[1].d_a, l[1].transposed, spare, 0);
      if (l + 1 == head) EACH_OWN(i, _, own) {
        add_multiple(width, spare + i * stride, d_value[i], net->own_last + own);
        add_multiple(width, net->d_own_last + own, d_value[i], head->y + i * stride);
        add_multiple(width, net->d_own_last + own, 1, head->tangent + i * stride);
      }
      EACH(at, n * stride) l->d_a[at] += spare[at] * l->slope[at];
    }
    EACH(i, n) l->y[i * stride + l->in] = 1; /* gathers the bias's gradient too */
    product(l->in + 1, l->out, n, stride, l->y, l->d_a, l->d_matrix, 1);
    product(l->in, l->out, n, stride, l->tangent, l->pulled, l->d_matrix, 1);
    if (l == layers) EACH_OWN(i, own, _) EACH(j, inputs + 1) {
      float *row = net->d_own_first + own + j * width;
      add_multiple(width, row, l->y[i * stride + j], l->d_a + i * stride);
      if (j < inputs) add_multiple(width, row, l->tangent[i * stride + j], l->pulled + i * stride);
    }
    EACH(i, n) l->y[i * stride + l->in] = 0;
  }
}
