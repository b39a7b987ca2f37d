"""Real FMUs as the plant: one from PythonFMU, and one compiled here for FMI 2 and 3. Both are x' = -a·x + u + w."""

import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from support import scalar, slow

import etmpc

fmpy = pytest.importorskip("fmpy")

SLAVE = """
import math
from pythonfmu import Fmi2Causality as Causality, Fmi2Slave, Fmi2Variability, Real

class Lag(Fmi2Slave):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.x, self.u, self.w, self.a = 0.0, 0.0, 0.0, 1.0
        self.register_variable(Real("x", causality=Causality.output))
        self.register_variable(Real("u", causality=Causality.input))
        self.register_variable(Real("w", causality=Causality.input))
        self.register_variable(Real("a", causality=Causality.parameter, variability=Fmi2Variability.fixed))

    def do_step(self, time, step):
        assert self.a > 0, 'the belt tore'
        self.x += ((self.u + self.w) / self.a - self.x) * -math.expm1(-self.a * step)
        return True
"""
C = """
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
enum {X, U, W, A, X0, BREAKS, TIME, INTERNAL_STEP, TELLS_TIME, ASKED, FROM_ZERO};
typedef struct { double v[11]; void (*log)(void*, int, const char*, const char*); } Lag;
static int say(const char* word) { FILE* f = fopen("calls", "a"); fprintf(f, "%s ", word); return fclose(f); }
void* fmi3InstantiateCoSimulation(char* name, char* token, char* path, _Bool visible, _Bool logging, _Bool events,
                                  _Bool early, void* needed, size_t count, void* environment, void* log) {
    Lag* m = calloc(1, sizeof(Lag));
    m->v[A] = 1; m->v[BREAKS] = 1e9; m->v[TELLS_TIME] = 1; m->log = log;
    if (strcmp(token, "lag")) {
        m->log(0, token[0] - '0', "error", "no licence was found");
        m->log(0, token[0] - '0', "error", "giving up");
        free(m);
        return 0;
    }
    say("made");
    return m;
}
int fmi3SetFloat64(Lag* m, unsigned* at, size_t count, double* values) {
    if (*at == X) return 3;
    m->v[*at] = *values;
    if (*at == X0) m->v[X] = *values;
    return 0;
}
int fmi3GetFloat64(Lag* m, unsigned* at, size_t count, double* values) { *values = m->v[*at]; return 0; }
int fmi3DoStep(Lag* m, double time, double step, _Bool final, _Bool* event, _Bool* end, _Bool* early, double* reached) {
    double* v = m->v;
    if (fabs(time - v[ASKED]) > 1e-9 + 1e-13 * fabs(time)) return 3;
    if (time >= v[BREAKS]) { m->log(0, 3, "error", "the belt tore"); return 3; }
    v[ASKED] += step;
    if (v[INTERNAL_STEP]) step = floor((v[ASKED] - v[TIME]) / v[INTERNAL_STEP] + 1e-6) * v[INTERNAL_STEP];
    v[X] += ((v[U] + v[W]) / v[A] - v[X]) * -expm1(-v[A] * step);
    v[TIME] += step;
    if (v[TELLS_TIME]) *reached = v[TIME];
    return 0;
}
int fmi3EnterInitializationMode(Lag* m, _Bool defined, double tolerance, double start) {
    m->v[ASKED] = start;
    m->v[TIME] = m->v[FROM_ZERO] ? 0 : start;
    return 0;
}
int fmi3Terminate(Lag* m) { return say("terminated"); }
void fmi3FreeInstance(Lag* m) { say("freed"); free(m); }

/* The same under FMI 2. */
void* fmi2Instantiate(char* name, int kind, char* token, char* path, void** callbacks) {
    return fmi3InstantiateCoSimulation(name, token, path, 0, 0, 0, 0, 0, 0, 0, 0);
}
int fmi2SetupExperiment(Lag* m, int defined, double tolerance, double start) {
    return fmi3EnterInitializationMode(m, defined, tolerance, start);
}
int fmi2SetReal(Lag* m, unsigned* at, size_t count, double* values) { return fmi3SetFloat64(m, at, count, values); }
int fmi2GetReal(Lag* m, unsigned* at, size_t count, double* values) { return fmi3GetFloat64(m, at, count, values); }
int fmi2DoStep(Lag* m, double time, double step) {
    double reached;
    return fmi3DoStep(m, time, step, 0, 0, 0, 0, &reached);
}
int fmi2GetRealStatus(Lag* m, int kind, double* value) { *value = m->v[TIME]; return m->v[TELLS_TIME] ? 0 : 2; }
void fmi2FreeInstance(Lag* m) { free(m); }
"""
DESCRIPTION = """<?xml version="1.0"?>
<fmiModelDescription fmiVersion="3.0" modelName="lag" instantiationToken="lag">
  <CoSimulation modelIdentifier="lag"/>
  <ModelVariables>
    <Float64 name="body.x" valueReference="0" causality="output" initial="calculated"/>
    <Float64 name="u" valueReference="1" causality="input" start="0"/>
    <Float64 name="w" valueReference="2" causality="input" start="0"/>
    <Float64 name="a" valueReference="3" causality="parameter" variability="fixed" start="1"/>
    <Float64 name="body.x0" valueReference="4" causality="parameter" variability="fixed" start="0"/>
    <Float64 name="breaks" valueReference="5" causality="parameter" variability="fixed" start="1e9"/>
    <Float64 name="time" valueReference="6" causality="independent"/>
    <Float64 name="internal_step" valueReference="7" causality="parameter" variability="fixed" start="0"/>
    <Float64 name="tells_time" valueReference="8" causality="parameter" variability="fixed" start="1"/>
    <Float64 name="from_zero" valueReference="10" causality="parameter" variability="fixed" start="0"/>
  </ModelVariables>
  <ModelStructure><Output valueReference="0"/></ModelStructure>
</fmiModelDescription>
"""
DESCRIPTION_2 = (
    re.sub(r"<Float64 (.*?)( start=.*)?/>", r"<ScalarVariable \1><Real\2/></ScalarVariable>", DESCRIPTION)
    .replace('"3.0"', '"2.0"')
    .replace("instantiationToken", "guid")
)
OPTIONS = {"variables": {"x": "body.x"}, "start": {"a": 2, "body": {"x0": 1.0}}}
BINARY = f"binaries/{fmpy.platform_tuple}/lag{fmpy.sharedLibraryExtension}"


@pytest.fixture(scope="module")
def binary(tmp_path_factory):
    if not shutil.which("gcc"):
        pytest.skip("building an FMU needs gcc")
    headers = "".join((Path(fmpy.__file__).parent / "c-code" / f"fmi{n}Functions.h").read_text() for n in (2, 3))
    unused = set(re.findall(r"#define (fmi\d\w+) +fmi\dFullName", headers)) - set(re.findall(r"fmi\d\w+", C))
    source = C + "".join(f"int {name}(void) {{ return 0; }}\n" for name in unused)
    library = tmp_path_factory.mktemp("fmi3") / "lag.so"
    subprocess.run(["gcc", "-shared", "-fPIC", "-xc", "-", "-o", library, "-lm"], input=source, text=True, check=True)
    return library.read_bytes()


def pack(binary, description=DESCRIPTION, place=BINARY):
    with zipfile.ZipFile("lag.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", description)
        archive.writestr(place, binary)


def pack_as(version, binary):
    if version == 2:
        pack(binary, DESCRIPTION_2, BINARY.replace(fmpy.platform_tuple, fmpy.platform))
    else:
        pack(binary)


def starting(**values):
    return OPTIONS | {"start": OPTIONS["start"] | values}


def with_time_unit(attribute, definitions=""):
    described = DESCRIPTION.replace('"independent"', f'"independent" {attribute}')
    return described.replace("<ModelVariables>", f"{definitions}<ModelVariables>")


def with_internal_step(step):
    return DESCRIPTION.replace("<CoSimulation", f'<CoSimulation fixedInternalStepSize="{step}"')


def loop(**plant):
    design = {"kappa": 0.1, "epsilon": 0.5, "alpha": 0.8, "contraction": 5.0}
    disturbance = {"kind": "uniform", "bound": 0.1}
    return scalar(
        "-a*x + u + w",
        plant={"parameters": {"a": 1.0}} | plant,
        disturbance=disturbance,
        controller=design,
        trigger={"level": 0.01},
        run={"duration": 2.0},
    )


def run(options, file="lag.fmu", in_process=True):
    return etmpc.run(loop(simulator=file, simulator_options=options), in_process=in_process)


def assert_is_the_plant_with_twice_the_rate(result):
    own = etmpc.run(loop(true_parameters={"a": 2.0}), in_process=True)
    assert result.summary["event_times"] == own.summary["event_times"]
    assert result.summary["events"] > 2
    np.testing.assert_allclose(result.x, own.x, atol=1e-6)


def test_fmi_2():
    Path("lag_slave.py").write_text(SLAVE)
    subprocess.run([sys.executable, "-m", "pythonfmu", "build", "-f", "lag_slave.py"], check=True)
    for in_process in (False, True, True):
        assert_is_the_plant_with_twice_the_rate(run({"start": {"a": 2}}, "Lag.fmu", in_process))
    with pytest.raises(etmpc.RunError, match="Lag.fmu failed at t = 0: .*the belt tore"):
        run({"start": {"a": -1}}, "Lag.fmu")


def test_fmi_3(binary):
    pack(binary)
    assert_is_the_plant_with_twice_the_rate(run(OPTIONS))
    assert Path("calls").read_text() == "made terminated freed "


def test_a_step_that_fails_is_told_in_the_fmus_words(binary):
    pack(binary)
    with pytest.raises(etmpc.RunError, match="lag.fmu failed at t = 0.5: .*fmi3DoStep.*the belt tore") as caught:
        run(OPTIONS | {"start": {"body.x0": 1, "breaks": 0.5}})
    assert caught.value.result.summary["time_reached"] == 0.5
    assert Path("calls").read_text() == "made freed "


def test_it_must_start_at_x0(binary):
    pack(binary)
    with pytest.raises(etmpc.InputError, match="starts with body.x = 0 where plant.x0 has 1"):
        run(OPTIONS | {"start": {}})
    assert Path("calls").read_text() == "made freed "


@pytest.mark.parametrize(
    ("options", "packing", "said"),
    [
        ({"variables": {}}, {}, "no variable 'x' for the state x; the nearest are: body.x, body.x0"),
        ({"variables": {"x": "body.x", "u": "a"}}, {}, "no input 'a' for the input u"),
        ({"variables": {"x": "body.x", "u": "w"}}, {}, "u and w are both matched"),
        ({"variables": {"y": "body.x"}}, {}, "variables.y is no state"),
        ({"start": {"brakes": 1}}, {}, "the nearest are: breaks"),
        ({"start": {"a": "two"}}, {}, "start.a must be a number"),
        ({"a": 2}, {}, "unknown key plant.simulator_options.a"),
        ({}, {"description": DESCRIPTION.replace('"w"', '"wind"')}, "no input 'w' for the disturbance w"),
        ({}, {"description": DESCRIPTION.replace("CoSimulation", "ScheduledExecution")}, "without co-simulation"),
        ({}, {"description": "<"}, "no readable FMU"),
        ({}, {"place": "binaries/other/lag.bin"}, "no binary for"),
        ({"time_unit": "mins"}, {}, "time_unit: 'mins' is no unit of time; did you mean 'min'"),
        (
            {},
            {"description": with_time_unit('unit="rad"')},
            "'time' is in 'rad'.* set plant.simulator_options.time_unit",
        ),
        ({}, {"description": with_internal_step(0.1)}, "steps of 0.1 s .* set run.step to a multiple of 0.1 s"),
        ({}, {"description": with_internal_step(0.004)}, "cannot take ticks of 0.01 s"),
        ({}, {"description": with_internal_step("fine")}, "fixedInternalStepSize is 'fine'"),
        ({}, {}, "its binary does not load"),
    ],
)
def test_a_bad_fmu_is_refused_without_an_instance(options, packing, said, tmp_path):
    pack(b"no library", **packing)
    with pytest.raises(etmpc.InputError, match=f"plant.simulator: lag.fmu: .*{said}"):
        run(OPTIONS | options)
    assert Path.cwd() == tmp_path


DAY = '<UnitDefinitions><Unit name="day"><BaseUnit s="1" factor="86400"/></Unit></UnitDefinitions>'
HOURS = '<TypeDefinitions><Float64Type name="Hours" unit="h"/></TypeDefinitions>'


@pytest.mark.parametrize(
    ("description", "options", "unit", "its_units_in_ours"),
    [
        (DESCRIPTION, {}, "min", 60),
        (DESCRIPTION, {}, "ms", 1e-3),
        (DESCRIPTION, {"time_unit": "min"}, "min", 1),
        (with_time_unit('unit="ms"'), {}, "s", 1000),
        (with_time_unit('unit="day"', DAY), {}, "h", 1 / 24),
        (with_time_unit('declaredType="Hours"', HOURS), {}, "min", 1 / 60),
        (with_internal_step(0.2), {}, "min", 60),
    ],
    ids=["minutes", "milliseconds", "option", "named", "defined", "typed", "internal step"],
)
def test_it_is_stepped_in_its_own_unit_of_time(binary, description, options, unit, its_units_in_ours):
    """With u and w held, x' = -a·x + u + w has a closed form over a tick."""
    pack(binary, description)
    rate, tick = 2 / its_units_in_ours, 0.01 * its_units_in_ours
    tables = loop(simulator="lag.fmu", simulator_options=starting(a=rate) | options)
    settings = {"run.time_unit": unit, "run.duration": 0.02, "disturbance": {"kind": "none"}}
    result = etmpc.run(tables, settings, in_process=True)
    steady = result.u[0, 0] / rate
    assert result.x[1, 0] == pytest.approx(steady + (1 - steady) * np.exp(-rate * tick), rel=1e-9)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("internal_step", "said"),
    [
        (0.1, "from 0 s to 0.1 s in the tick that ends at 0.1 s.* run.step to a multiple of 0.1 s"),
        (0.004, "from 0 s to 0.008 s in the tick that ends at 0.01 s.* run.step to a multiple of 0.008 s"),
    ],
)
def test_an_undeclared_internal_step_shows_in_the_time_that_it_reaches(binary, version, internal_step, said):
    pack_as(version, binary)
    with pytest.raises(etmpc.RunError, match=said):
        run(starting(internal_step=internal_step))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("start", [{"internal_step": 0.0025}, {"tells_time": 0}], ids=str)
def test_an_fmu_that_takes_the_ticks_runs_whether_or_not_it_tells_its_time(binary, version, start):
    pack_as(version, binary)
    assert_is_the_plant_with_twice_the_rate(run(starting(**start)))


@pytest.mark.parametrize("start_time", [slow(-1), -0.01, slow(1.7e9)])
@pytest.mark.parametrize("tells_time", [0, 1])
def test_the_check_of_its_time_allows_any_start(binary, start_time, tells_time):
    pack(binary)
    options = starting(tells_time=tells_time, breaks=1e10) | {"start_time": start_time}
    assert_is_the_plant_with_twice_the_rate(run(options))


@pytest.mark.parametrize(
    ("start_time", "start", "said"),
    [
        (-5, {"internal_step": 0.004}, "from -5 s to -4.992 s in the tick that ends at -4.99 s.* multiple of 0.008 s"),
        (-0.1, {"internal_step": 0.1}, "from -0.1 s to 0 s .* multiple of 0.1 s"),
        (1.7e9, {"internal_step": 0.004}, "to 1700000000.008 s .* multiple of 0.008 s"),
        (100, {"from_zero": 1}, "counts from zero whatever its start time"),
    ],
)
def test_a_missed_tick_shows_from_any_start(binary, start_time, start, said):
    pack(binary)
    with pytest.raises(etmpc.RunError, match=said):
        run(starting(breaks=1e10, **start) | {"start_time": start_time})


@pytest.mark.parametrize("status", [1, 3])
def test_why_it_cannot_be_instantiated_is_told_in_its_words(binary, status):
    """This FMU refuses any token but its own, and logs with the status that the token names."""
    pack(binary, DESCRIPTION.replace('Token="lag"', f'Token="{status}"'))
    with pytest.raises(etmpc.RunError, match="instantiate.*no licence was found giving up"):
        run(OPTIONS)


def test_the_binary_is_that_of_this_processor(binary, monkeypatch):
    for module in ("fmpy", "fmpy.fmi3"):
        monkeypatch.setattr(f"{module}.platform_tuple", "aarch64-linux")
    pack(binary, place=f"binaries/aarch64-linux/lag{fmpy.sharedLibraryExtension}")
    assert_is_the_plant_with_twice_the_rate(run(OPTIONS))
    pack(binary, place="binaries/x86_64-linux/lag.so")
    with pytest.raises(etmpc.InputError, match=r"no binary for aarch64-linux \(found: x86_64-linux\)"):
        run(OPTIONS)


@pytest.mark.parametrize(
    ("structure", "named"),
    [
        ('<InitialUnknown valueReference="0" dependencies="1 4"/>', "body.x0$"),
        ('<ContinuousStateDerivative valueReference="21"/>', "mass.s$"),
        ("", "body.x0, "),
    ],
)
def test_the_start_values_to_set_are_named(binary, structure, named):
    own_state = """<Float64 name="mass.s" valueReference="20" initial="exact" start="0"/>
        <Float64 name="der(mass.s)" valueReference="21" derivative="20"/>"""
    described = DESCRIPTION.replace("</ModelVariables>", f"{own_state}</ModelVariables>")
    pack(binary, described.replace("</ModelStructure>", f"{structure}</ModelStructure>"))
    with pytest.raises(etmpc.InputError, match=f"simulator_options.start; the likely ones are: {named}"):
        run(OPTIONS | {"start": {}})
