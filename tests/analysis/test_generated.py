"""On generated models, R0, Rt and the equilibria agree with runs, or are refused by name.

The first family has seasons, vectors and predators. Its trace of infection is followed by a plain Runge-Kutta
loop, which reads the model's lines for itself. The second mixes events, stays, delays, switches, warm-ups and
two infections, and is compared with its own runs. EPIGEN_GENERATED sets how many models of each are tried,
and `pytest -rs` then counts the refusals.
"""

import math
import os
import re

import numpy as np
import pytest

import epigen

PERIOD = 10
STEP = 0.25
SETTLED = 120  # when the trace is put in: the disease-free state relaxes at 0.1 or faster
STAYS = ["@ {rate}", "@ {rate}", "after erlang(2, 1 / {rate})"]
SEASONS = [
    "1",
    "1",
    "1 + 0.9 * cos(2 * pi * t / 10)",
    "if mod(t, 10) < 3 then 2.5 else 0.3",
    "2 * sin(pi * t / 10)^2",
]


def generated(random):
    def rate(low=0.3, high=1.2):
        return round(random.uniform(low, high), 2)

    def stay():
        return random.choice(STAYS).format(rate=rate())

    def sometimes(chance=0.35):
        return random.random() < chance

    hosts = ["S", "V", "E", "I", "A", "R"]
    everybody = " + ".join(hosts)
    lines = ["param beta = 1", f"let season = {random.choice(SEASONS)}", f"let N = {everybody}"]
    others = []
    infectious = f"(I + {rate(0, 1)} * A)"
    route = random.choice(["direct", "vector", "water"])
    if route == "vector":
        others += ["U", "W"]
        lines += [
            f"-> U : {rate()} * (1 + {0.8 * sometimes()} * sin(2 * pi * t / 5))",
            "U, W -> @ 0.5",
            "init U = 1",
        ]
        lines.append(f"U -> W @ {infectious} / N")
        infectious = "W"
    elif route == "water":
        others.append("B")
        lines += [f"-> B : {infectious}", f"B -> @ {rate()}"]
        infectious = "(B / (1 + B) + 0.2 * I)"
    lines += [
        f"let foi = beta * season * {infectious} / N",
        "S -> E @ foi",
        f"V -> E @ {rate(0, 0.6)} * foi",
        f"E -> I {stay()}",
        f"E -> A @ {rate(0.05, 0.4)}",
        f"I -> R {stay()}",
        f"A -> R @ {rate()}",
        f"V -> S @ {rate(0.1, 0.3)}",
        random.choice([f"S -> V @ {rate(0, 0.5)}", f"when mod(t, 10) >= 4: S -> V @ {rate(0.2, 0.9)}"]),
        "init S = 1",
    ]
    births = random.choice(["", "0.1", "0.1 * N", "0.105 * N", "0.1 * (1 + cos(2 * pi * t / 10))"])
    if births:
        lines += [f"-> S : {births}", f"{', '.join(hosts)} -> @ 0.1"]
    if births and sometimes():
        lines.append(f"R -> I @ {rate(0.05, 0.2)}")
    if births == "0.1" and sometimes(0.6):
        others.append("P")
        lines += ["S -> P @ 0.25 * P", "S -> @ 0.25 * P", "I -> @ P", "P -> @ 0.05 + 0.5 * P", "init P = 0.2"]
    if route == "vector" and births == "0.105 * N":  # with ever more hosts to a vector, nothing settles
        lines.remove(f"-> S : {births}")
        lines.append("-> S : 0.1 * N")
    lines += [f"compartments {', '.join(hosts + others)}"]
    return "\n".join(lines)


def right_hand_side(text):
    """Python for the model's net rates, with each Erlang stay as two states. Also the states' names."""
    text = re.sub(r"if (.*) then (.*) else (.*)", r"(\2 if \1 else \3)", text).replace("^", "**")
    names = re.search("compartments (.*)", text)[1].split(", ")
    staged = re.findall(r"^(\w) -> \w after", text, re.MULTILINE)
    parts = {name: [name + "1", name + "2"] if name in staged else [name + "1"] for name in names}
    states = [state for each in parts.values() for state in each]
    gains = {state: ["0 * S"] for state in [*states, "1"]}

    def move(source, target, amount):
        gains[source].append(f"-({amount})")
        gains[target].append(amount)

    for sources, target, kind, rate in re.findall(
        r"^([A-Z, ]*)-> (\w?) ?(@|:|after) (.*)", text, re.MULTILINE
    ):
        if kind == ":":
            move("1", target + "1", rate)
        elif kind == "after":
            first, second = parts[sources.strip()]
            speed = 2 * float(re.search(r"/ (.*)\)", rate)[1])
            move(first, second, f"{speed} * {first}")
            move(second, target + "1", f"{speed} * {second}")
        else:
            for state in (state for source in sources.strip().split(", ") for state in parts[source]):
                move(state, target + "1", f"({rate}) * {state}")
    body = [f"{', '.join(states)} = y", *(f"{name} = {' + '.join(each)}" for name, each in parts.items())]
    body += re.findall("^let (.*)", text, re.MULTILINE)
    body.append(f"return [{', '.join(' + '.join(gains[state]) for state in states)}]")
    scope = {"sin": math.sin, "cos": math.cos, "pi": math.pi, "mod": math.fmod}
    exec("def rates(t, y, beta):\n    " + "\n    ".join(body), scope)
    return scope["rates"], states


def growth_of_a_trace(text, betas):
    rates, states = right_hand_side(text)
    y = np.zeros(len(states))
    for name, size in re.findall(r"init (\w) = (.*)", text):
        y[states.index(name + "1")] = float(size)
    pulse = re.search("when .* @ (.*)", text)

    def advanced(y, beta, first, last):
        for t in (np.arange(first / STEP, last / STEP) * STEP).tolist():
            if pulse and t % PERIOD == 4:
                y = y.copy()
                vaccinated = float(pulse[1]) * y[0]
                y[:2] += -vaccinated, vaccinated
            a = np.array(rates(t + 1e-9, y.tolist(), beta))
            b = np.array(rates(t + STEP / 2, (y + STEP / 2 * a).tolist(), beta))
            c = np.array(rates(t + STEP / 2, (y + STEP / 2 * b).tolist(), beta))
            d = np.array(rates(t + STEP - 1e-9, (y + STEP * c).tolist(), beta))
            y = y + STEP / 6 * (a + 2 * (b + c) + d)
        return y

    y = advanced(y, 0, 0, SETTLED)
    latent = states.index("E1")
    y[latent] = 1e-60
    for beta in betas:
        early = advanced(y, beta, SETTLED, SETTLED + 4 * PERIOD)
        late = advanced(early, beta, SETTLED + 4 * PERIOD, SETTLED + 5 * PERIOD)
        yield math.log(late[latent] / early[latent]) / PERIOD


@pytest.mark.parametrize("seed", range(int(os.environ.get("EPIGEN_GENERATED", "10"))))
@pytest.mark.filterwarnings("error::epigen.EpigenWarning")
def test_r0_is_above_1_exactly_when_a_trace_grows(seed):
    text = generated(np.random.default_rng(seed))
    # F is in proportion to beta, and with a vector only half of each generation is.
    threshold = epigen.parse(text).r0().value ** (-2 if "U -> W" in text else -1)
    below, above = growth_of_a_trace(text, [0.98 * threshold, 1.02 * threshold])
    assert below < 0 < above, text


# Each way to wait, with the share that outlives a wait of mean m under a death rate of mu.
WAITS = {
    "@ 1 / {m}": "1 / (1 + mu * {m})",
    "after erlang(2, {m})": "(1 + mu * {m} / 2)^-2",
    "after {m}": "exp(-mu * {m})",
    ": exp(-mu * {m}) * delay({inflow}, {m}, 0)": "exp(-mu * {m})",
}
CONTACTS = [
    "1",
    "1",
    "1",
    "steps([0, later], [1, 0.8])",
    "1 - 0.2 * (t > 0)",
    "1 + 0.5 * cos(2 * pi * t / 10)",
    "1 - 0.8 * (E > 20)",
    "exp(-delay(I, 3, 0) / 300)",
]
VACCINES = [
    "",
    "S -> V @ 0.05\nV -> S @ 0.2",
    "S -> V : 100 * (V < 150)\nV -> S @ 0.2",
    "S -> V @ 0.3 * (t < 13)\nV -> S @ 0.2",
    "S -> V @ 0.02 * (t < 0)",
    "S -> V @ 0.02 as jabs\nV -> S : exp(-10 * mu) * delay(jabs, 10, 0)",
    "at 3 every 10: S -> V @ 0.4\nV -> S @ 0.2",
    "at 3 every 10 until 25: S -> V @ 0.4\nV -> S @ 0.2",
    "when mod(t, 10) >= 4 and t < 30: S -> V @ 0.4\nV -> S @ 0.2",
    "at 0: S -> V @ 0.2",
    "at -10: S -> V : 150",
    "at later: S -> V @ 0.2",
]
EVENTS = [
    "",
    "",
    "at 0: care = 0.8",
    "at -5: care = 0.9 * care",
    "at later: care = 0.8",
    "at 40: -> I : 20 * seeds",
    "when I > 15: care = 0.8",
    "when I > 15 after 4: care = 0.8",
    "when I < 100: care = 0.9",
    "when I > 15: care = 0.2\nwhen I < 5: care = 1",
]
NAMED = "delay|event|trigger|switch|repeats"


def mixed(random):
    """Return a model of one or two infections. Its output `spread` is Rt of the first, in closed form."""

    def pick(choices, chances=None):
        return choices[random.choice(len(choices), p=chances)]

    latent = pick(list(WAITS))
    ill = pick(list(WAITS), [0.45, 0.3, 0.22, 0.03])
    immune = pick(list(WAITS), [0.6, 0.15, 0.1, 0.15])
    mu = pick([0, 0.1])
    infectious = pick(["I", "delay(I, 2, 0)", "delay(I, gamma(2, 1), 0)"], [0.6, 0.2, 0.2])
    period = f"(1 - {WAITS[ill].format(m=3)}) / mu" if mu else "3"
    lines = [
        f"time 0 to 160 every 10 {pick(['', 'warmup 20'])}",
        "compartments S, V, E, I, J, R",
        f"param beta = {random.uniform(0.8, 1.4):.2f}",
        f"param rival = {random.uniform(0.3, 0.8):.2f}",
        f"param mu = {mu}\nparam care = 1\nparam later = 50\nparam seeds = 1",
        f"let contact = care * ({pick(CONTACTS)})",
        f"S -> E @ beta * contact * {infectious} / 1000 as infection",
        f"E -> I {latent.format(m=2, inflow='infection')} as onset",
        f"I -> R {ill.format(m=3, inflow='onset')} as recovery",
        f"R -> S {immune.format(m=5, inflow='recovery')}",
        "-> S : 1000 * mu\nS, V, E, I, J, R -> @ mu",
        pick(VACCINES),
        pick(EVENTS),
        "init S = 1000\ninit I = seeds",
        f"output spread = beta * contact * S / 1000 * {WAITS[latent].format(m=2)} * {period}",
    ]
    if random.random() < 0.4:
        lines.append("S -> J @ rival * J / 1000\nJ -> S @ 0.25\ninit J = seeds")
        lines.append(pick(["", "V -> J @ rival * J / 1000" * ("delay(jabs" not in lines[-5])]))
    return "\n".join(lines)


def r0_is_the_threshold(model, text):
    """A run in which the later changes never come has a trace that fades below R0 = 1, and grows above it."""
    reports = model.r0({"seeds": 1e-9}).by_infection
    rates = dict(zip("IJ", map(float, re.findall("param (?:beta|rival) = (.*)", text)), strict=True))
    for factor in (0.95, 1.05):
        params = {
            "beta" if name == "I" else "rival": factor * rates[name] / each.value
            for name, each in reports.items()
        }
        run = model.simulate([100, 160], params | {"later": 1e9, "seeds": 1e-9}, atol=1e-16)
        for name in reports:
            assert (run[name][1] > run[name][0]) == (factor > 1), (name, factor, run[name])


def rt_is_the_closed_form(model, text):
    run = model.simulate(rt=True)
    first = run["Rt_by_infection"][:, 0] if "Rt_by_infection" in run else run["Rt"]
    assert first == pytest.approx(run["spread"], rel=1e-3)


def a_long_run_ends_at_an_equilibrium(model, text):
    states = model.equilibria()
    run = model.simulate([777, 793, 800])
    ends = {name: run[name] for name in "SIJ"}
    if max(np.ptp(sizes) for sizes in ends.values()) < 0.01:
        end = pytest.approx({name: sizes[-1] for name, sizes in ends.items()}, abs=0.5)
        assert any(
            {name: one.state.get(name, 0) for name in ends} == end
            for one in states
            if one.stable is not False
        ), ends
    else:  # it cycles of its own accord, or settles slowly
        assert states and not re.search(r"cos\(|every 10:", text)


@pytest.mark.parametrize(
    "check", [r0_is_the_threshold, rt_is_the_closed_form, a_long_run_ends_at_an_equilibrium]
)
@pytest.mark.parametrize("seed", range(int(os.environ.get("EPIGEN_GENERATED", "3"))))
@pytest.mark.filterwarnings("ignore::epigen.EpigenWarning")
def test_a_mix_of_constructs_agrees_with_its_own_runs_or_is_refused_by_name(seed, check):
    text = mixed(np.random.default_rng(seed))
    print(text)
    try:
        check(epigen.parse(text), text)
    except epigen.RunError as error:
        message = error.diagnostics[0].message
        assert "cannot be worked out with" in message and re.search(NAMED, message)
        pytest.skip(message)
