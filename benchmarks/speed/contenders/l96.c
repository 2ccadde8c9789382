/* The EKF log-likelihood of Lorenz-96 with N states, of which every second is seen.
   It is a square-root filter without checks: P = L diag(d) L^T, and C[j] is column j of L. */
#include <math.h>
#include <string.h>

#define EACH(i, n) for (int i = 0; i < n; i++)
#define M ((N + 1) / 2)

/* Row 0 is the state, and the others are its tangents. Each is padded with its cyclic neighbours. */
typedef double Jet[N + 1][N + 3];

static inline void field(double forcing, Jet s, Jet out) {
    EACH(j, N + 1) s[j][0] = s[j][N], s[j][1] = s[j][N + 1], s[j][N + 2] = s[j][2];
    const double *x = s[0];
    EACH(i, N) out[0][i + 2] = (x[i + 3] - x[i]) * x[i + 1] - x[i + 2] + forcing;
    for (int j = 1; j <= N; j++) {
        const double *v = s[j];
        EACH(i, N)
            out[j][i + 2] = (v[i + 3] - v[i]) * x[i + 1] + (x[i + 3] - x[i]) * v[i + 1] - v[i + 2];
    }
}

static inline void rk4(double forcing, double h, Jet s) {
    static Jet slope, sum, at;
    static const double weights[] = {1, 2, 2, 1}, reaches[] = {0.5, 0.5, 1, 0};
    memcpy(at, s, sizeof(Jet)), memset(sum, 0, sizeof(Jet));
    EACH(k, 4) {
        field(forcing, at, slope);
        EACH(j, N + 1) EACH(i, N + 3) {
            sum[j][i] += weights[k] * slope[j][i];
            at[j][i] = s[j][i] + h * reaches[k] * slope[j][i];
        }
    }
    EACH(j, N + 1) EACH(i, N + 3) s[j][i] += h / 6 * sum[j][i];
}

/* Bierman's update by one measurement of state k. It returns the innovation's variance. */
static inline double update(int k, double noise, double C[N][N], double *d, double *gain) {
    double total = noise;
    EACH(i, N) gain[i] = 0;
    for (int j = k; j >= 0; j--) {
        double f = C[j][k], v = f * d[j], slope = f / total, next = total + f * v;
        EACH(i, N) {
            double old = C[j][i];
            C[j][i] -= slope * gain[i];
            gain[i] += v * old;
        }
        d[j] *= total / next, total = next;
    }
    return total;
}

/* Thornton's weighted Gram-Schmidt, on the 2 N columns W of [A L, I]. */
static inline void triangularise(double W[2 * N][N], const double *w, double C[N][N], double *d) {
    EACH(j, N) {
        double cross[N] = {0};
        EACH(c, N + j + 1) {
            double weighted = W[c][j] * w[c];
            EACH(i, N) cross[i] += W[c][i] * weighted;
        }
        double scale = 1 / (d[j] = cross[j]);
        EACH(i, N) C[j][i] = i < j ? 0 : cross[i] * scale;
        EACH(c, N + j + 1) {
            double entry = W[c][j];
            EACH(i, N) W[c][i] -= C[j][i] * entry;
        }
    }
}

double log_likelihood(long rows, double h, const double *y, const double *p, const double *Q,
                      const double *R, const double *mean, const double *variance) {
    static double C[N][N], W[2 * N][N];
    static Jet s;
    double x[N], d[N], w[2 * N], gain[N], sum = 0;
    EACH(j, N) EACH(i, N) C[j][i] = i == j;
    EACH(i, N) x[i] = mean[i], d[i] = variance[i], w[N + i] = Q[i];
    for (long row = 0; row < rows; row++) {
        EACH(k, M) {
            double S = update(2 * k, R[k], C, d, gain), error = y[M * row + k] - x[2 * k];
            EACH(i, N) x[i] += gain[i] * (error / S);
            sum += error * error / S + log(S);
        }
        EACH(i, N) s[0][i + 2] = x[i];
        EACH(j, N) EACH(i, N) s[j + 1][i + 2] = C[j][i];
        rk4(p[0], h, s);
        EACH(i, N) x[i] = s[0][i + 2], w[i] = d[i];
        EACH(j, N) EACH(i, N) W[j][i] = s[j + 1][i + 2], W[N + j][i] = i == j;
        triangularise(W, w, C, d);
    }
    return -0.5 * (sum + rows * M * log(2 * M_PI));
}
