/* The floor for the likelihood kernel: Lotka-Volterra's lane integrator, by hand.
 *
 * The arithmetic is the kernel's: float64, one RK4 step to each lane's next row or changepoint,
 * the means with the upper triangle of the covariance, and the same series for the logarithm.
 * It is written in the vector types of GCC and Clang, since GCC leaves the plain loop scalar.
 * Only the benchmark uses this.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined __AVX512F__ /* a vector wider than the machine's would be several times slower */
#define WIDTH 8
#elif defined __AVX__
#define WIDTH 4
#else
#define WIDTH 2
#endif
#define VECTORS 16 /* advanced in turn, so that their latencies overlap */
#define INLINE static inline __attribute__((always_inline))

typedef double Lanes __attribute__((vector_size(8 * WIDTH)));
typedef int64_t Bits __attribute__((vector_size(8 * WIDTH)));
typedef struct { Lanes u, v, uu, uv, vv; } Moments;

INLINE Lanes all(double x) { return x - (Lanes){0}; }

INLINE Lanes where(Bits mask, Lanes yes, Lanes no) {
    return (Lanes)((mask & (Bits)yes) | (~mask & (Bits)no));
}

INLINE Lanes root(Lanes x) {
    Lanes y;
    for (int i = 0; i < WIDTH; i++) y[i] = sqrt(x[i]);
    return y;
}

INLINE Lanes logarithm(Lanes x) {
    Bits exponent = ((Bits)x - 0x3FE6A09E667F3BCD) >> 52;
    Lanes mantissa = (Lanes)((Bits)x - (exponent << 52));
    Lanes ratio = (mantissa - 1) / (mantissa + 1), square = ratio * ratio, series = all(2.0 / 19);
    for (int power = 17; power > 0; power -= 2) series = series * square + 2.0 / power;
    return ratio * series + __builtin_convertvector(exponent, Lanes) * M_LN2;
}

INLINE Lanes score(Lanes y, Lanes mean, Lanes variance) {
    Lanes noise = 10 * root(where(variance > 1, variance, all(1))), error = y - mean;
    return -0.5 * (error * error / noise + logarithm(noise)) - 0.91893853320467274;
}

INLINE Moments rates(Moments m, Lanes alpha, Lanes beta) {
    const double delta = 0.4;
    Lanes birth = alpha * m.u, predation = beta * m.u * m.v, death = delta * m.v;
    Lanes j_uu = alpha - beta * m.v, j_uv = -beta * m.u;
    Lanes j_vu = beta * m.v, j_vv = beta * m.u - delta;
    return (Moments){
        birth - predation,
        predation - death,
        2 * (j_uu * m.uu + j_uv * m.uv) + birth + predation,
        j_uu * m.uv + j_uv * m.vv + j_vu * m.uu + j_vv * m.uv - predation,
        2 * (j_vu * m.uv + j_vv * m.vv) + predation + death,
    };
}

INLINE Moments ahead(Moments m, Moments k, Lanes h) {
    return (Moments){
        m.u + h * k.u, m.v + h * k.v, m.uu + h * k.uu, m.uv + h * k.uv, m.vv + h * k.vv,
    };
}

INLINE Moments rk4(Moments m, Lanes alpha, Lanes beta, Lanes h) {
    Moments k1 = rates(m, alpha, beta);
    Moments k2 = rates(ahead(m, k1, h / 2), alpha, beta);
    Moments k3 = rates(ahead(m, k2, h / 2), alpha, beta);
    Moments k4 = rates(ahead(m, k3, h), alpha, beta);
    return ahead(m, ahead(ahead(k1, ahead(k2, k3, all(1)), all(2)), k4, all(1)), h * (1.0 / 6));
}

/* x is [5][points]: alpha1, alpha2, beta1, beta2, tau, with tau after the first row.
 * `points` is a multiple of WIDTH * VECTORS. */
void log_likelihood(int64_t points, const double *x, int64_t rows, const double *times,
                    const double *prey, const double *predators, double *result) {
    for (int64_t first = 0; first < points; first += WIDTH * VECTORS) {
        Lanes p[5][VECTORS], now[VECTORS], total[VECTORS] = {0};
        Moments state[VECTORS];
        for (int k = 0; k < 5; k++) memcpy(p[k], x + k * points + first, sizeof p[k]);
        for (int i = 0; i < VECTORS; i++) {
            state[i] = (Moments){all(120), all(140)};
            now[i] = all(times[0]);
        }
        for (int64_t step = 0; step <= rows; step++) {
            /* A lane that has passed its changepoint is one row behind: no gather is needed. */
            int64_t row = step < rows ? step : rows - 1, behind = step ? step - 1 : 0;
            for (int i = 0; i < VECTORS; i++) {
                Lanes tau = p[4][i];
                Bits after = now[i] >= tau;
                Lanes stop = where(after, all(times[behind]), all(times[row]));
                Bits cut = ~after & (tau <= stop);
                Lanes end = where(cut, tau, stop);
                Moments m = rk4(state[i], where(after, p[1][i], p[0][i]),
                                where(after, p[3][i], p[2][i]), end - now[i]);
                Lanes u = where(after, all(prey[behind]), all(prey[row]));
                Lanes v = where(after, all(predators[behind]), all(predators[row]));
                total[i] += where(cut, all(0), score(u, m.u, m.uu) + score(v, m.v, m.vv));
                state[i] = m;
                now[i] = end;
            }
        }
        memcpy(result + first, total, sizeof total);
    }
}
