/* The yardstick for the splitting kernel: a plain random walk over the same arrays, with the same generator. */
#include <stdint.h>

/* Takes `steps` steps, going back to `start` from a state of level `end`. Returns the sum of the gains met. */
double plain_walk(const uint32_t *indptr, const uint64_t *cuts, const uint32_t *targets, const uint32_t *levels,
                  const double *gains, uint32_t end, uint32_t start, uint64_t steps, uint64_t counter)
{
    double total = 0;
    uint32_t state = start;
    while (steps--) {
        uint64_t bits = counter += 0x9E3779B97F4A7C15u;
        bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9u;
        bits = (bits ^ bits >> 27) * 0x94D049BB133111EBu;
        unsigned __int128 product = (unsigned __int128)(bits ^ bits >> 31) * (indptr[state + 1] - indptr[state]);
        uint64_t entry = indptr[state] + (uint64_t)(product >> 64);
        state = targets[2 * entry + ((uint64_t)product >= cuts[entry])];
        total += gains[2 * state];
        if (levels[state] == end)
            state = start;
    }
    return total;
}
