#include "ukf.h"

#include <math.h>

#include "lanes.h"

#define SPREAD 1.7320508075688772
#define DEPENDENT 1e-13   /* A state with less than this share of its variance to itself follows from the others. */
#define LEAST_NOISE 1e-10 /* As a share of a row's predicted variance; rounding would undo a sharper update. */

static inline int padded(int count) { return (count + 3) & ~3; }

HL_VECTORISED hl_status hl_ukf_draw(const hl_gaussian *belief, int columns, hl_points *points)
{
    if (columns < 1 || columns > belief->n || belief->n > HL_STATES)
        return HL_BAD_ARGUMENT;
    const int width = padded(belief->n), half = padded(columns + 1);
    double (*root)[HL_STATES] = points->root, total = 0;
    points->columns = columns, points->half = half, points->lanes = 2 * half;

    static const double on_and_past[4][4] = {{1, 1, 1, 1}, {0, 1, 1, 1}, {0, 0, 1, 1}, {0, 0, 0, 1}};
    for (int j = 0; j < columns; j++) {
        const int first = j & ~3;
        double scale = 0;
        for (int i = 0; i < first; i += 4)
            HL_QUAD(root[j][i]) = (hl_quad){0};
        for (int i = first; i < width; i += 4) {
            hl_quad rest = HL_CONST_QUAD(belief->P[j][i]);
            for (int k = 0; k < j; k++)
                rest -= root[k][j] * HL_QUAD(root[k][i]);
            if (i == first) {
                const double pivot = rest[j & 3];
                total += pivot + belief->x[j];
                scale = pivot > DEPENDENT * belief->P[j][j] && pivot > 0 ? sqrt(pivot) * (1 / pivot) : 0;
                rest *= HL_CONST_QUAD(on_and_past[j & 3]);
            }
            HL_QUAD(root[j][i]) = rest * scale;
        }
    }

    for (int j = 0; j < half; j += 4) {
        static const double zeros[HL_STATES];
        const double *a = j < columns ? root[j] : zeros, *b = j + 1 < columns ? root[j + 1] : zeros;
        const double *c = j + 2 < columns ? root[j + 2] : zeros, *d = j + 3 < columns ? root[j + 3] : zeros;
        for (int i = 0; i < columns; i++) {
            const hl_quad offset = SPREAD * (hl_quad){a[i], b[i], c[i], d[i]};
            HL_QUAD(points->at[i][j]) = belief->x[i] + offset;
            HL_QUAD(points->at[i][half + j]) = belief->x[i] - offset;
        }
        HL_QUAD(points->at[HL_NO_STATE][j]) = HL_QUAD(points->at[HL_NO_STATE][half + j]) = (hl_quad){0};
    }
    return isfinite(total) ? HL_OK : HL_DIVERGED;
}

/* Split each pair of mapped points into its slope (first half) and its bend (second half), and return their mean.
 * The variance is then the sum of all squares, and the covariance with the state is the factor times the slopes. */
static inline double split(const hl_points *points, const double mapped[], double parts[])
{
    const double centre = mapped[points->columns];
    hl_quad bends = {0};
    for (int j = 0; j < points->half; j += 4) {
        const hl_quad plus = HL_CONST_QUAD(mapped[j]) - centre, minus = HL_CONST_QUAD(mapped[points->half + j]) - centre;
        HL_QUAD(parts[j]) = (plus - minus) * (0.5 / SPREAD);
        bends += HL_QUAD(parts[points->half + j]) = (plus + minus) * (0.5 / SPREAD);
    }
    return centre + ((bends[0] + bends[1]) + (bends[2] + bends[3])) * (1 / SPREAD);
}

static inline double dot(const double a[], const double b[], int half)
{
    hl_quad slopes = {0}, bends = {0};
    for (int j = 0; j < half; j += 4) {
        slopes += HL_CONST_QUAD(a[j]) * HL_CONST_QUAD(b[j]);
        bends += HL_CONST_QUAD(a[half + j]) * HL_CONST_QUAD(b[half + j]);
    }
    slopes += bends;
    return (slopes[0] + slopes[1]) + (slopes[2] + slopes[3]);
}

static inline void covariance_with_state(const hl_points *points, const double slopes[], int width, double out[])
{
    for (int i = 0; i < width; i += 4) {
        const int reach = i + 4 < points->columns ? i + 4 : points->columns; /* The factor is triangular. */
        hl_quad even = {0}, odd = {0};
        for (int j = 0; j + 1 < reach; j += 2) {
            even += slopes[j] * HL_CONST_QUAD(points->root[j][i]);
            odd += slopes[j + 1] * HL_CONST_QUAD(points->root[j + 1][i]);
        }
        if (reach & 1)
            even += slopes[reach - 1] * HL_CONST_QUAD(points->root[reach - 1][i]);
        HL_QUAD(out[i]) = even + odd;
    }
}

HL_VECTORISED void hl_ukf_predict(hl_gaussian *belief, const hl_points *points, int moving, double moved[][HL_LANES],
                                  const double decay[])
{
    const int n = belief->n, width = padded(n);
    double (*P)[HL_STATES] = belief->P, parts[HL_STATES][HL_LANES];
    for (int i = 0; i < moving; i++)
        belief->x[i] = split(points, moved[i], parts[i]);
    if (moving < n) {
        for (int i = 0; i < moving; i++)
            covariance_with_state(points, parts[i], width, P[i]);
        for (int i = moving; i < n; i++) {
            belief->x[i] *= decay[i];
            for (int j = moving & ~3; j < width; j += 4)
                HL_QUAD(P[i][j]) *= decay[i] * HL_CONST_QUAD(decay[j]);
            for (int j = 0; j < moving; j++)
                P[i][j] = P[j][i] *= decay[i];
        }
    }
    for (int i = 0; i < moving; i++)
        for (int j = 0; j <= i; j++)
            P[i][j] = P[j][i] = dot(parts[i], parts[j], points->half);
}

/* The rows' joint distribution with the state, which is conditioned on one row after another. */
typedef struct {
    double innovation[HL_ROWS];
    double with_rows[HL_ROWS][HL_ROWS]; /* Upper triangle, without the sensors' noise. */
    double with_state[HL_ROWS][HL_STATES];
} joint;

/* The squared distance, in sigmas, of a row or a pair of rows from its prediction. */
static inline double squared_distance(const joint *z, const hl_row rows[], int r)
{
    const double a = z->innovation[r], aa = z->with_rows[r][r] + rows[r].variance;
    if (!rows[r].leads_pair)
        return a * a / aa;
    const double b = z->innovation[r + 1], bb = z->with_rows[r + 1][r + 1] + rows[r + 1].variance;
    const double ab = z->with_rows[r][r + 1];
    return (a * a * bb - 2 * a * b * ab + b * b * aa) / (aa * bb - ab * ab);
}

static inline void condition_later_rows(joint *z, int r, int count, int width, double precision)
{
    for (int s = r + 1; s < count; s++) {
        const double gain = z->with_rows[r][s] * precision;
        z->innovation[s] -= gain * z->innovation[r];
        for (int j = s & ~3; j < count; j += 4)
            HL_QUAD(z->with_rows[s][j]) -= gain * HL_QUAD(z->with_rows[r][j]);
        for (int i = 0; i < width; i += 4)
            HL_QUAD(z->with_state[s][i]) -= gain * HL_QUAD(z->with_state[r][i]);
    }
}

/* One accepted row's share of the update, in units of its innovation's sigma. */
typedef struct {
    uint32_t frozen;
    double all[HL_STATES];
    double free[HL_STATES]; /* With the frozen states zeroed. */
} share;

static inline void take_share(hl_gaussian *belief, share *out, const double with_state[], double innovation,
                              double per_sigma, uint32_t frozen)
{
    static const double kept[16][4] = {{1, 1, 1, 1}, {0, 1, 1, 1}, {1, 0, 1, 1}, {0, 0, 1, 1}, {1, 1, 0, 1}, {0, 1, 0, 1},
                                       {1, 0, 0, 1}, {0, 0, 0, 1}, {1, 1, 1, 0}, {0, 1, 1, 0}, {1, 0, 1, 0}, {0, 0, 1, 0},
                                       {1, 1, 0, 0}, {0, 1, 0, 0}, {1, 0, 0, 0}, {0, 0, 0, 0}};
    out->frozen = frozen;
    for (int i = 0; i < belief->n; i += 4) {
        HL_QUAD(out->all[i]) = HL_CONST_QUAD(with_state[i]) * per_sigma;
        HL_QUAD(out->free[i]) = HL_QUAD(out->all[i]) * HL_CONST_QUAD(kept[frozen >> i & 15]);
        HL_QUAD(belief->x[i]) += HL_QUAD(out->free[i]) * (innovation * per_sigma);
    }
}

/* P -= K S K', except among frozen states (Schmidt's filter). Both triangles get the same products in the same order. */
static inline void shrink(hl_gaussian *belief, const share shares[], int count)
{
    for (int i = 0; i < belief->n; i++) {
        for (int j = 0; j < belief->n; j += 8) {
            hl_quad low = HL_QUAD(belief->P[i][j]), high = HL_QUAD(belief->P[i][j + 4]);
            for (const share *s = shares; s < shares + count; s++) {
                const double *other = s->frozen >> i & 1 ? s->free : s->all;
                low -= s->all[i] * HL_CONST_QUAD(other[j]);
                if (j + 4 < belief->n)
                    high -= s->all[i] * HL_CONST_QUAD(other[j + 4]);
            }
            HL_QUAD(belief->P[i][j]) = low, HL_QUAD(belief->P[i][j + 4]) = high;
        }
    }
}

HL_VECTORISED hl_status hl_ukf_correct(hl_gaussian *belief, const hl_points *points, hl_row rows[], int count)
{
    if (count < 1 || count > HL_ROWS || rows[count - 1].leads_pair || points->columns != belief->n)
        return HL_BAD_ARGUMENT;
    const int width = padded(belief->n);
    double parts[HL_ROWS][HL_LANES];
    joint z;
    for (int r = 0; r < count; r++) {
        const double innovation = rows[r].value - split(points, rows[r].predicted, parts[r]);
        z.innovation[r] = rows[r].is_angle ? hl_wrap(innovation) : innovation;
        for (int j = 0; j < count; j += 4)
            HL_QUAD(z.with_rows[r][j]) = (hl_quad){0};
    }
    for (int r = 0; r < count; r++) {
        covariance_with_state(points, parts[r], width, z.with_state[r]);
        for (int s = r; s < count; s++)
            z.with_rows[r][s] = dot(parts[r], parts[s], points->half);
        rows[r].variance = hl_max(LEAST_NOISE * z.with_rows[r][r], rows[r].variance); /* In this order NaN stays. */
    }

    share shares[HL_ROWS];
    int accepted = 0;
    for (int r = 0, end; r < count; r = end) {
        end = r + 1 + !!rows[r].leads_pair;
        const double distance2 = squared_distance(&z, rows, r);
        double ratio = distance2 / hl_square(rows[r].gate);
        if (rows[r].least && ratio > 0)
            ratio = hl_min(ratio, hl_square(z.innovation[r] / rows[r].least));
        for (int s = r; s < end; s++) {
            rows[s].innovation = z.innovation[s];
            rows[s].sigma = sqrt(z.with_rows[s][s] + rows[s].variance);
            rows[s].test_ratio = ratio >= 0 ? ratio : INFINITY; /* NaN fails too. */
        }
        if (rows[r].test_ratio > 1)
            continue;
        /* Huber's weight: past the threshold a row pulls no harder than one on it. */
        const double doubt = distance2 > hl_square(rows[r].huber) ? sqrt(distance2) / rows[r].huber : 1;
        for (int s = r; s < end; s++) {
            const double precision = 1 / (doubt * (z.with_rows[s][s] + rows[s].variance));
            condition_later_rows(&z, s, count, width, precision);
            take_share(belief, &shares[accepted++], z.with_state[s], z.innovation[s], sqrt(precision), rows[s].frozen);
        }
    }
    shrink(belief, shares, accepted);
    return HL_OK;
}
