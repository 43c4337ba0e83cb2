/* `losses.Regression` in a single pass, for a sum of up to two networks.
 *
 * A network has a row for each term of each point; a dense one has one term, on all the inputs.
 * A few points at a time go forward through both, and back from their loss.
 */

typedef struct { /* as `fused._RegressionJob` */
  int64_t dim, circles, features, points, particles, use_distance, is_diagonal;
  float value_weight;
  Net nets[2];
  const int64_t *sites; /* the inputs of the first network's terms, unless it is dense */
  float *loss;
  const float *inputs, *targets, *values, *maps, *normals, *chains, *shares;
  const int64_t *rows;
} RegressionJob;

/* One point's weighted loss. Its value and slope become the loss's gradients in them. */
static float point_loss(const RegressionJob *job, int64_t point, float *value, float *restrict slope) {
  int64_t d = job->dim, k = job->circles, row = job->rows[point];
  const float *map = job->maps + row / job->particles * d * (job->is_diagonal ? 1 : d);
  float e[d], share = job->shares[point], gap = *value - job->values[row], loss = 0;
  EACH(j, d) e[j] = -job->targets[row * d + j];
  if (job->is_diagonal) EACH(j, d) e[j] += slope[j] * map[j];
  else EACH(i, d) add_multiple(d, e, slope[i], map + i * d);
  EACH(j, k) { /* as `circles.tangential` */
    const float *normal = job->normals + row * 2 * k + j;
    float *pair = e + d - 2 * k + j, along = pair[0] * normal[0] + pair[k] * normal[k];
    pair[0] -= along * normal[0], pair[k] -= along * normal[k];
  }
  int64_t r = job->features;
  const float *chain = job->chains + row * r * d;
  EACH(j, r) add_multiple(d, e, e[d - r + j], chain + j * d);
  if (e[0] != e[0]) EACH(j, d) e[j] = 0; /* only the value is labelled */
  if (job->use_distance == 2) { /* coordinate by coordinate, of which a circle is one */
    float weight = 1 / sqrtf(d - k);
    EACH(j, d - k) {
      int64_t twin = j < d - 2 * k ? j : j + k;
      float size = twin == j ? fabsf(e[j]) : hypotf(e[j], e[twin]), factor = share * weight / (size + 1e-12f);
      loss += weight * size;
      e[j] *= factor;
      if (twin != j) e[twin] *= factor;
    }
  } else {
    float square = dot(d, e, e), factor = share * (job->use_distance ? 1 / (sqrtf(square) + 1e-12f) : 2);
    loss = job->use_distance ? sqrtf(square) : square;
    EACH(j, d) e[j] *= factor;
  }
  EACH(j, r) e[d - r + j] = dot(d - r, chain + j * d, e);
  EACH(i, d) slope[i] = job->is_diagonal ? map[i] * e[i] : dot(d, map + i * d, e);
  slope[d] = slope[d + 1] = 0;
  if (!job->value_weight) gap = 0;
  *value = share * job->value_weight * (job->use_distance ? (gap > 0) - (gap < 0) : 2 * gap);
  return share * (loss + job->value_weight * (job->use_distance ? fabsf(gap) : gap * gap));
}

/* The points that go together: a tile's worth of a dense network, or a few of another. */
static int64_t together(const RegressionJob *job) {
  return job->sites ? smaller(TILE, larger(1, 4 * TILE / job->nets->terms)) : TILE;
}

static int64_t tiles_of(const RegressionJob *job, const Net *net) {
  return (together(job) * net->terms + TILE - 1) / TILE;
}

int64_t regression_scratch(const RegressionJob *job) {
  int64_t size = 2 * together(job) * (job->dim + 2);
  EACH(m, 2) size += scratch_of(job->nets + m, tiles_of(job, job->nets + m));
  return size;
}

/* Takes `count` points through one network, forward or back. `inputs` and `slopes` have rows of
 * dim + 2 numbers: the coordinates, the time and a zero. */
static void sweep(const RegressionJob *job, const Net *net, const Layer *layers, float *spare,
                  int64_t count, const float *inputs, float *values, float *slopes, int is_back) {
  int64_t S = net->terms, k = net->inputs, size = job->dim + 2, stride = stride_of(net);
  const int64_t *sites = net == job->nets ? job->sites : 0;
  for (int64_t start = 0; start < count * S; start += TILE, layers += net->depth) {
    int64_t n = smaller(TILE, count * S - start), point[TILE], site[TILE];
    float value[TILE], *rows = is_back ? layers->tangent : layers->y;
    const float *source = is_back ? slopes : inputs;
    EACH(i, n) {
      point[i] = (start + i) / S, site[i] = (start + i) % S, value[i] = values[point[i]];
      EACH(j, k) rows[i * stride + j] = source[point[i] * size + (sites ? sites[site[i] * k + j] : j)];
    }
    if (is_back) {
      backward(net, layers, n, site[0], value, spare);
      continue;
    }
    forward(net, layers, n, site[0], value, spare);
    EACH(i, n) {
      values[point[i]] += value[i];
      EACH(j, k) slopes[point[i] * size + (sites ? sites[site[i] * k + j] : j)] += spare[i * stride + j];
    }
  }
}

void regression(const RegressionJob *job, float *scratch) {
  const Net *nets = job->nets;
  int64_t parts = 1 + !!nets[1].first, P = together(job), size = job->dim + 2;
  Layer trunk[tiles_of(job, nets) * nets->depth], dense[nets[1].depth + 1], *layers[] = {trunk, dense};
  float *spares[2], values[TILE];
  EACH(m, parts) {
    spares[m] = lay_out(nets + m, layers[m], tiles_of(job, nets + m), scratch);
    scratch = spares[m] + TILE * stride_of(nets + m);
  }
  float *inputs = scratch, *slopes = inputs + P * size;
  *job->loss = 0;
  for (int64_t start = 0; start < job->points; start += P) {
    int64_t count = smaller(P, job->points - start);
    EACH(i, count) memcpy(inputs + i * size, job->inputs + job->rows[start + i] * (size - 1), 4 * (size - 1));
    memset(slopes, 0, 4 * count * size), memset(values, 0, sizeof values);
    EACH(m, parts) sweep(job, nets + m, layers[m], spares[m], count, inputs, values, slopes, 0);
    EACH(i, count) *job->loss += point_loss(job, start + i, values + i, slopes + i * size);
    EACH(m, parts) sweep(job, nets + m, layers[m], spares[m], count, inputs, values, slopes, 1);
  }
  EACH(m, parts) hand_back(nets + m, layers[m]);
}
