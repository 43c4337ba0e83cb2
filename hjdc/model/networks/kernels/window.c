/* `Window.on_lifted` in one call: the frame in double precision, around the network's terms. */
#include <stdlib.h>

typedef struct { /* as `compiled_window._Polynomial` */
  int64_t pieces, powers, size;
  const double *knots, *coefficients;
} Polynomial;

typedef struct { /* as `compiled_window._Window`. `inward` is whiten·stretch. */
  int64_t dim;
  double scale;
  Polynomial mean, level, momentum, hessian, inward;
  Net net;
  const int64_t *sites;
} Window;

/* The value at t, which is written to `room` unless it is a constant. */
static const double *at(const Polynomial *p, double t, double *restrict room) {
  int64_t k = 0, size = p->size;
  for (int64_t beyond = p->pieces; k + 1 < beyond;) {
    int64_t middle = (k + beyond) / 2;
    if (t >= p->knots[middle]) k = middle;
    else beyond = middle;
  }
  const double *c = p->coefficients + ((k + 1) * p->powers - 1) * size;
  if (p->powers == 1) return c;
  double s = (2 * t - p->knots[k] - p->knots[k + 1]) / (p->knots[k + 1] - p->knots[k]);
  memcpy(room, c, 8 * size);
  EACH(i, p->powers - 1) {
    c -= size;
    EACH(j, size) room[j] = room[j] * s + c[j];
  }
  return room;
}

static void row_times(int64_t d, const double *row, const double *matrix, double *restrict result) {
  EACH(j, d) result[j] = 0;
  EACH(i, d) EACH(j, d) result[j] += row[i] * matrix[i * d + j];
}

/* `t` and `phase` move on by `t_step` for each point. Returns 0 if memory ran out. */
int evaluate_window(const Window *w, int64_t count, const double *x, const double *t, const double *phase,
                    int64_t t_step, double *values, double *gradients) {
  int64_t d = w->dim, size = d + 2, doubles = count * (1 + size) + 2 * d * d + 2 * d + 1;
  double *rests = calloc(8 * doubles + 4 * (count * size + evaluation_scratch(&w->net)) + 64, 1);
  if (!rests) return 0;
  double *slopes = rests + count, *room = slopes + count * size, y[d], bent[d], z[d];
  float *inputs = (float *)(rests + doubles);
  float *scratch = (float *)(((uintptr_t)(inputs + count * size) + 63) & ~(uintptr_t)63);
  const double *inward = 0, *hessian = 0, *mean = 0, *momentum = 0, *level = 0;
  EACH(i, count) {
    if (!i || t_step) {
      inward = at(&w->inward, t[i], room), hessian = at(&w->hessian, t[i], room + d * d);
      mean = at(&w->mean, t[i], room + 2 * d * d), momentum = at(&w->momentum, t[i], room + 2 * d * d + d);
      level = at(&w->level, t[i], room + 2 * d * d + 2 * d);
    }
    EACH(j, d) y[j] = x[i * d + j] - mean[j];
    row_times(d, y, hessian, bent), row_times(d, y, inward, z);
    values[i] = *level;
    EACH(j, d) {
      values[i] += (momentum[j] + bent[j] / 2) * y[j];
      gradients[i * d + j] = momentum[j] + bent[j];
      inputs[i * size + j] = z[j];
    }
    inputs[i * size + d] = phase[i * t_step];
  }
  evaluate(&w->net, w->sites, count, size, inputs, rests, slopes, scratch);
  EACH(i, count) {
    if (t_step) inward = at(&w->inward, t[i], room);
    values[i] += w->scale * rests[i];
    EACH(j, d) {
      double sum = 0;
      _Pragma("omp simd reduction(+:sum)") EACH(k, d) sum += inward[j * d + k] * slopes[i * size + k];
      gradients[i * d + j] += w->scale * sum;
    }
  }
  free(rests);
  return 1;
}
