/* The terms of `LocalNetwork.__call__`. Points have `size` numbers, of which the last is a zero. */

int64_t evaluation_scratch(const Net *net) { return scratch_of(net, 1); }

/* Adds to `values` and `slopes`, which sum many terms and so are in double precision. */
void evaluate(const Net *net, const int64_t *sites, int64_t count, int64_t size, const float *inputs,
              double *values, double *slopes, float *scratch) {
  int64_t S = net->terms, k = net->inputs, stride = stride_of(net), point[TILE], site[TILE];
  Layer layers[net->depth];
  float *spare = lay_out(net, layers, 1, scratch), value[TILE];
  for (int64_t start = 0; start < count * S; start += TILE) {
    int64_t n = smaller(TILE, count * S - start);
    EACH(i, n) {
      point[i] = (start + i) / S, site[i] = (start + i) % S;
      EACH(j, k) layers->y[i * stride + j] = inputs[point[i] * size + sites[site[i] * k + j]];
    }
    forward(net, layers, n, site[0], value, spare);
    EACH(i, n) {
      values[point[i]] += value[i];
      EACH(j, k) slopes[point[i] * size + sites[site[i] * k + j]] += spare[i * stride + j];
    }
  }
}
