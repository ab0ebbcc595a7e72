/* The paper's regularised Burgers scheme by hand, for degree 5 and the box filter: what one core can do.
   Arrays are [node][1 + element], with one periodic ghost element at each end. */
#include <math.h>
#include <stdlib.h>

#define P 6
#define AT(a, i, e) a[(i) * (n + 2) + (e)]
#define NODES(i) for (int i = 0; i < P; i++)

typedef struct { double weight[P], weak[P][P], box[3][P][P], slope[P][P], gap; } Operators;

static void slope(int n, const Operators *restrict o, double *restrict u, double *restrict du,
                  double *restrict rough, double *restrict f, double *restrict F) {
    const double dx = 2.0 / n;
    double mean = 0, low = INFINITY, high = 0, production = 0, response = 0, dissipation = 0;
    NODES(i) {
        AT(u, i, 0) = AT(u, i, n), AT(u, i, n + 1) = AT(u, i, 1);
        for (int e = 1; e <= n; e++) {
            double U = AT(u, i, e) * AT(u, i, e) / 2;
            mean += o->weight[i] / (2 * n) * U, low = fmin(low, U), high = fmax(high, U);
        }
    }
    const double per_spread = 1 / fmax(high - mean, mean - low);
    for (int e = 0; e <= n; e++) {
        double a = AT(u, P - 1, e), b = AT(u, 0, e + 1);
        f[e] = (a * a + b * b) / 4 + fmax(fabs(a), fabs(b)) * (a - b) / 2;
        F[e] = (a + b) / 2 * f[e] - (a * a * a + b * b * b) / 12;
    }
#pragma omp simd reduction(+ : production, response, dissipation)
    for (int e = 1; e <= n; e++) {
        double defect = 0, speed = 0, energy = 0;
#pragma GCC unroll 6
        NODES(i) {
            double r = 0, rF = 0, smooth = 0, ux = 0, v = AT(u, i, e), w = o->weight[i];
#pragma GCC unroll 6
            NODES(j) {
                double s = AT(u, j, e);
                r += o->weak[i][j] * (s * s / 2), rF += o->weak[i][j] * (s * s * s / 3), ux += o->slope[i][j] * s;
                smooth += o->box[0][i][j] * AT(u, j, e - 1) + o->box[1][i][j] * s + o->box[2][i][j] * AT(u, j, e + 1);
            }
            if (i == 0) r += f[e - 1] / w, rF += F[e - 1] / w;
            if (i == P - 1) r -= f[e] / w, rF -= F[e] / w;
            AT(du, i, e) = r * 2 / dx, AT(rough, i, e) = v - smooth;
            defect = fmax(defect, fabs(v * r - rF) * 2 / dx), speed = fmax(speed, fabs(v));
            energy += w * ux * ux * 2 / dx, production += w * v * r, response += w * dx / 2 * v * (v - smooth);
        }
        dissipation += energy * fmin(10 * o->gap * o->gap * dx * dx * defect * per_spread, dx * speed);
    }
    const double alpha = -(production + dissipation) / response;
    for (int k = 0; k < P * (n + 2); k++) du[k] += alpha * rough[k];
}

/* Relaxed SSPRK(3,3) steps. */
void march(int n, int steps, double dt, const Operators *o, double *restrict u) {
    const int size = P * (n + 2);
    double *y = calloc(5 * size + 2 * (n + 1), sizeof *y), *rough = y + size, *k = rough + size, *f = k + 3 * size;
    double *a = k, *b = k + size, *c = k + 2 * size;
    for (int step = 0; step < steps; step++) {
        slope(n, o, u, a, rough, f, f + n + 1);
        for (int m = 0; m < size; m++) y[m] = u[m] + dt * a[m];
        slope(n, o, y, b, rough, f, f + n + 1);
        for (int m = 0; m < size; m++) y[m] = u[m] + dt / 4 * (a[m] + b[m]);
        slope(n, o, y, c, rough, f, f + n + 1);
        double cross = 0, norm = 0;
        NODES(i) for (int m = i * (n + 2); m < (i + 1) * (n + 2); m++) {
            y[m] = (a[m] + b[m] + 4 * c[m]) / 6;
            cross += o->weight[i] * (a[m] * b[m] + (a[m] + b[m]) * c[m]) / 3, norm += o->weight[i] * y[m] * y[m];
        }
        for (int m = 0; m < size; m++) u[m] += cross / norm * dt * y[m];
    }
    free(y);
}
