/* Models for FMI 2 and 3, for model exchange, that fail any call which the standard forbids in the present mode.

   LAG      x1' = -x1 + A[1,2]·x2 + u[1] + feed + price,  x2' = -rate·(x2 - u[2])
   BALL     x1 is the height and x2 the speed; each bounce keeps 80% of it
   SQUARE   x1' = ±1, switched by a time event after each period; x2' = the time
   RESET    x1' = 1; a step event counts each time that x1 is found above 1, and takes 1 off
   RELAY    x1' = -sign(x1), which chatters at zero
   BLOW_UP  x1' = x1²
   ROOT     x1' = -rate·x1·|x1|; it discards a point where x1 < 0

   y = 2·x1 + x2. Co-simulation is only there to be recognised: a step adds 100 to x1. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { LAG, BALL, SQUARE, RESET, RELAY, BLOW_UP, ROOT };
enum { X = 0, DER = 2, U = 4, A = 6, MODEL = 12, RATE, PERIOD, FEED, PRICE, Y, COUNT, TIME, ENDS, BREAKS, Z, SIZE };
enum { INSTANTIATED, INITIALISING, EVENT, CONTINUOUS, STEPPING };
typedef struct { double v[SIZE], start, sign; int mode, arrays, steps_itself, pending; } M;
#define NEED(condition) if (!(condition)) return 3

static M* make(int arrays, int steps_itself) {
    M* m = calloc(1, sizeof(M));
    m->arrays = arrays; m->steps_itself = steps_itself; m->sign = 1;
    for (int i = 0; i < 6; i++) m->v[A + i] = i + 1;
    m->v[U + 1] = 0.5; m->v[RATE] = m->v[PERIOD] = 1; m->v[ENDS] = m->v[BREAKS] = 1e300;
    return m;
}
static int width(M* m, unsigned at) { return !m->arrays ? 1 : at == A ? 6 : at < A ? 2 : 1; }
static double next_time(M* m) { return m->start + (m->v[COUNT] + 1) * m->v[PERIOD]; }

int fmi3GetFloat64(M* m, unsigned* at, size_t count, double* values, size_t size) {
    NEED(m->mode != INSTANTIATED && size == width(m, *at));
    m->v[Y] = 2 * m->v[X] + m->v[X + 1];
    memcpy(values, m->v + *at, size * sizeof(double));
    return 0;
}
int fmi3SetFloat64(M* m, unsigned* at, size_t count, double* values, size_t size) {
    NEED(size == width(m, *at) && *at != Y);
    NEED(m->mode <= INITIALISING || *at == U || *at == U + 1 || *at == FEED || (*at == PRICE && m->mode != CONTINUOUS));
    memcpy(m->v + *at, values, size * sizeof(double));
    return 0;
}
void* fmi3InstantiateModelExchange(void) { return make(1, 0); }
void* fmi3InstantiateCoSimulation(void) { return make(1, 1); }
void fmi3FreeInstance(M* m) { free(m); }
int fmi3EnterInitializationMode(M* m, _Bool defined, double tolerance, double start) {
    m->v[TIME] = m->start = start; m->mode = INITIALISING;
    return 0;
}
int fmi3ExitInitializationMode(M* m) { m->mode = m->steps_itself ? STEPPING : EVENT; return 0; }
int fmi3EnterEventMode(M* m) { NEED(m->mode == CONTINUOUS); m->mode = EVENT; return 0; }
int fmi3EnterContinuousTimeMode(M* m) { NEED(m->mode == EVENT && !m->pending); m->mode = CONTINUOUS; return 0; }
int fmi3SetTime(M* m, double time) {
    NEED(m->mode == CONTINUOUS && (m->v[MODEL] != SQUARE || time <= next_time(m)));
    m->v[TIME] = time;
    return 0;
}
int fmi3SetContinuousStates(M* m, double* x) { NEED(m->mode == CONTINUOUS); memcpy(m->v, x, 2 * sizeof *x); return 0; }
int fmi3GetContinuousStates(M* m, double* x) { memcpy(x, m->v, 2 * sizeof *x); return 0; }
int fmi3GetNominalsOfContinuousStates(M* m, double* x) { x[0] = x[1] = 1; return 0; }
int fmi3GetEventIndicators(M* m, double* z) { *z = m->v[MODEL] == BALL || m->v[MODEL] == RELAY ? m->v[X] : 1; return 0; }
int fmi3GetContinuousStateDerivatives(M* m, double* d) {
    double *v = m->v, *x = v + X;
    NEED(v[TIME] <= v[BREAKS]);
    d[1] = 0;
    switch ((int)v[MODEL]) {
    case LAG: d[0] = -x[0] + v[A + 1] * x[1] + v[U] + v[FEED] + v[PRICE]; d[1] = -v[RATE] * (x[1] - v[U + 1]); break;
    case BALL: d[0] = x[1]; d[1] = -10; break;
    case SQUARE: d[0] = m->sign; d[1] = v[TIME]; break;
    case RESET: d[0] = 1; break;
    case RELAY: d[0] = -m->sign; break;
    case BLOW_UP: d[0] = x[0] * x[0]; break;
    case ROOT: d[0] = -v[RATE] * x[0] * fabs(x[0]); return x[0] < 0 ? 2 : 0;
    }
    return 0;
}
int fmi3CompletedIntegratorStep(M* m, _Bool final, _Bool* event, _Bool* end) {
    *event = m->v[MODEL] == RESET && m->v[X] > 1;
    *end = m->v[TIME] >= m->v[ENDS];
    return 0;
}
int fmi3UpdateDiscreteStates(M* m, _Bool* again, _Bool* end, _Bool* nominals, _Bool* changed, _Bool* timed, double* at) {
    double *v = m->v, *x = v + X;
    NEED(m->mode == EVENT);
    if (m->pending) { x[1] *= -0.8; v[COUNT]++; m->pending = 0; }  /* a bounce takes two rounds */
    else m->pending = v[MODEL] == BALL && x[0] <= 0 && x[1] < 0;
    if (v[MODEL] == SQUARE && v[TIME] == next_time(m)) { m->sign *= -1; v[COUNT]++; }
    if (v[MODEL] == RESET && x[0] > 1) { x[0]--; v[COUNT]++; }
    if (v[MODEL] == RELAY) m->sign = x[0] > 0 ? 1 : -1;
    *again = m->pending; *changed = 1; *timed = v[MODEL] == SQUARE; *at = next_time(m);
    return 0;
}
int fmi3DoStep(M* m, double time, double step, _Bool final, _Bool* event, _Bool* end, _Bool* early, double* reached) {
    m->v[X] += 100; *reached = m->v[TIME] += step;
    return 0;
}

void* fmi2Instantiate(char* name, int kind) { return make(0, kind); }
void fmi2FreeInstance(M* m) { free(m); }
int fmi2SetupExperiment(M* m, int defined, double tolerance, double start) { m->start = start; return 0; }
int fmi2EnterInitializationMode(M* m) { return fmi3EnterInitializationMode(m, 0, 0, m->start); }
int fmi2ExitInitializationMode(M* m) { return fmi3ExitInitializationMode(m); }
int fmi2GetReal(M* m, unsigned* at, size_t count, double* values) { return fmi3GetFloat64(m, at, 1, values, count); }
int fmi2SetReal(M* m, unsigned* at, size_t count, double* values) { return fmi3SetFloat64(m, at, 1, values, count); }
int fmi2EnterEventMode(M* m) { return fmi3EnterEventMode(m); }
int fmi2EnterContinuousTimeMode(M* m) { return fmi3EnterContinuousTimeMode(m); }
int fmi2SetTime(M* m, double time) { return fmi3SetTime(m, time); }
int fmi2SetContinuousStates(M* m, double* x) { return fmi3SetContinuousStates(m, x); }
int fmi2GetContinuousStates(M* m, double* x) { return fmi3GetContinuousStates(m, x); }
int fmi2GetNominalsOfContinuousStates(M* m, double* x) { return fmi3GetNominalsOfContinuousStates(m, x); }
int fmi2GetEventIndicators(M* m, double* z) { return fmi3GetEventIndicators(m, z); }
int fmi2GetDerivatives(M* m, double* d) { return fmi3GetContinuousStateDerivatives(m, d); }
int fmi2CompletedIntegratorStep(M* m, int final, int* event, int* end) {
    _Bool flags[2];
    int status = fmi3CompletedIntegratorStep(m, final, flags, flags + 1);
    *event = flags[0]; *end = flags[1];
    return status;
}
typedef struct { int flags[5]; double at; } EventInfo;
int fmi2NewDiscreteStates(M* m, EventInfo* info) {
    _Bool f[5] = {0};
    int status = fmi3UpdateDiscreteStates(m, f, f + 1, f + 2, f + 3, f + 4, &info->at);
    for (int i = 0; i < 5; i++) info->flags[i] = f[i];
    return status;
}
int fmi2DoStep(M* m, double time, double step) { double reached; return fmi3DoStep(m, time, step, 0, 0, 0, 0, &reached); }
int fmi2GetRealStatus(M* m, int kind, double* value) { *value = m->v[TIME]; return 0; }
