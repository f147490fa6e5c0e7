// The penalties, one coefficient at a time. u and a are magnitudes, lam is the feature's own λ.
// `share` is what a second stage found for ℓ1−ℓ2 and trimmed ℓ1: the part of λ that is waived.

enum Kind { L1, L1_L2, LOG, MCP, SCAD, TRANSFORMED, CAPPED, TRIMMED };

template <class T> __device__ T most(T a, T b) { return a < b ? b : a; }
template <class T> __device__ T least(T a, T b) { return b < a ? b : a; }

template <class T> struct Penalty {
    int kind;
    T lam, shape;

    __device__ T threshold() const {
        return kind == LOG ? lam / shape : kind == TRANSFORMED ? lam * (shape + 1) / shape : lam;
    }

    __device__ T value(T u, T share) const {
        T inside = least(u, shape * lam), bent = most(inside - lam, T(0));
        switch (kind) {
        case LOG: return lam * log1p(u / shape);
        case MCP: return inside * (lam - inside / (2 * shape));
        case SCAD: return lam * inside - bent * bent / (2 * (shape - 1));
        case TRANSFORMED: return lam * (shape + 1) * (u / (shape + u));
        case CAPPED: return lam * least(u, shape);
        default: return lam * u * (1 - share);
        }
    }

    // |ξ|
    __device__ T relief(T u, T share) const {
        switch (kind) {
        case LOG: return threshold() * (u / (shape + u));
        case MCP: return least(u / shape, lam);
        case SCAD: return least(most(u - lam, T(0)) / (shape - 1), lam);
        case TRANSFORMED: return threshold() * (u / (shape + u)) * (2 - u / (shape + u));
        case CAPPED: return u > shape ? lam : 0;
        default: return lam * share;
        }
    }

    // The minimiser over u ≥ 0 of ½(u − a)² + step·value(u).
    __device__ T shrink(T a, T step, T share) const {
        T t = step * lam, soft = most(a - t * (1 - share), T(0)), span = shape + a;
        T low = 0, high = most(a, shape * lam);
        if (kind == LOG) {
            T outer = sqrt(most(span * span - 4 * t, T(0))) + fabs(a - shape);
            high = a >= shape ? outer / 2 : 2 * (a * shape - t) / outer;
        } else if (kind == MCP) {
            if (step < shape) return least(soft * (shape / (shape - step)), a);
        } else if (kind == SCAD) {
            if (step < shape - 1)
                return least(most(soft, lam + (soft - lam) * ((shape - 1) / (shape - 1 - step))), a);
            low = least(soft, lam);
        } else if (kind == TRANSFORMED) {
            // The largest root of (a − u)(shape + u)² = c: Newton's method falls onto it from u = a.
            high = a;
            for (int i = 0; i < 48; ++i) {
                T far = shape + high, drag = t * (shape / far) * ((shape + 1) / far);
                T rise = 1 - 2 * drag / far;
                high = rise > 0 ? most(high - (high - a + drag) / rise, T(0)) : high;
            }
        } else if (kind == CAPPED) {
            low = least(soft, shape);
            high = most(a, shape);
        } else {
            return soft;
        }
        high = most(high, T(0));
        T gain = (high - low) * (a - (high + low) / 2);
        return gain > step * (value(high, 0) - value(low, 0)) ? high : low;
    }
};
