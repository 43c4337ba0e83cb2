/* Small matrix products, as fast as a BLAS but with no threads of their own. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define EACH(i, n) for (int64_t i = 0; i < (n); i++)

#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX__)
#define LANES 8
#else
#define LANES 4
#endif
#define ROWS (LANES == 16 ? 8 : 4) /* AVX-512 has twice as many registers */

typedef float vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

/* ROWS rows and `count` vectors of C, which stay in registers. */
static inline __attribute__((always_inline)) void block(int count, int64_t inner, int64_t stride,
    const float *A, int64_t down, int64_t across, const float *B, float *C, int adds) {
  vector sum[ROWS][3] = {{{0}}};
  for (int64_t k = 0; k < inner; k++, A += across, B += stride)
    _Pragma("GCC unroll 8") EACH(i, ROWS)
      _Pragma("GCC unroll 3") EACH(j, count) sum[i][j] += A[i * down] * ((const vector *)B)[j];
  _Pragma("GCC unroll 8") EACH(i, ROWS)
    _Pragma("GCC unroll 3") EACH(j, count) {
      vector *c = (vector *)(C + i * stride) + j;
      if (adds) *c += sum[i][j];
      else *c = sum[i][j];
    }
}

/* C (m, n) = A·B, or with `gathers` C += Aᵀ·B. All three have rows of `stride` floats.
 * It rounds m up to 8 and n up to 16. Entries past the true sizes feed only other such entries. */
__attribute__((noinline)) void product(int64_t m, int64_t n, int64_t inner, int64_t stride,
    const float *A, const float *B, float *C, int gathers) {
  int64_t down = gathers ? 1 : stride, across = gathers ? stride : 1;
  for (int64_t j = 0, count; j < n; j += count * LANES) {
    int64_t left = (n - j + LANES - 1) / LANES;
    count = left == 4 ? 2 : left < 3 ? left : 3;
    for (int64_t i = 0; i < m; i += ROWS) {
      const float *a = A + i * down;
      float *c = C + i * stride + j;
      if (count == 3) block(3, inner, stride, a, down, across, B + j, c, gathers);
      else if (count == 2) block(2, inner, stride, a, down, across, B + j, c, gathers);
      else block(1, inner, stride, a, down, across, B + j, c, gathers);
    }
  }
}

/* More than `size`, and an odd multiple of 64 bytes: a column then spreads over the whole cache. */
static inline int64_t stride_for(int64_t size) { return 16 * ((size / 16 + 1) | 1); }

static inline int64_t larger(int64_t a, int64_t b) { return a > b ? a : b; }
static inline int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }
