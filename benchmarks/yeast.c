// Gillespie's direct method, written for models/yeast.prism alone, with bluemoon's generator.
#include <math.h>
#include <stdint.h>

static inline double uniform(uint64_t *counter) {
    uint64_t bits = *counter += 0x9E3779B97F4A7C15;
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9;
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB;
    return ((int64_t)((bits ^ bits >> 31) >> 12) + 0.5) * 0x1p-52;
}

// Takes so many steps in runs up to the time 20. Returns how many of those runs bring betagamma to `goal`, as a share.
double gillespie(int64_t steps, int64_t goal, uint64_t counter) {
    int64_t runs = 0, hits = 0;
    for (; steps > 0; runs++) {
        int64_t receptor = 50, bound = 0, protein = 50, alpha = 0, spent = 0, betagamma = 0;
        for (double time = 0; betagamma < goal; ) {
            double a0 = 0.0038, a1 = a0 + 4e-4 * receptor, a2 = a1 + 0.084 * receptor, a3 = a2 + 0.01 * bound;
            double a4 = a3 + 0.011 * bound * protein, a5 = a4 + 0.1 * alpha, a6 = a5 + 1050.0 * spent * betagamma;
            double total = a6 + 3.21, mark = uniform(&counter) * total;
            steps--;
            if ((time -= log(uniform(&counter)) / total) > 20) break;
            if (mark < a0) receptor++;
            else if (mark < a1) receptor--;
            else if (mark < a2) receptor--, bound++;
            else if (mark < a3) bound--, receptor++;
            else if (mark < a4) bound--, protein--, alpha++, betagamma++;
            else if (mark < a5) alpha--, spent++;
            else if (mark < a6) spent--, betagamma--, protein++;
            else bound++;
        }
        hits += betagamma >= goal;
    }
    return (double)hits / runs;
}
