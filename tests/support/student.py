"""An operator who reads the questions and moves the fibres of a virtual table, not always well."""

import re
from dataclasses import dataclass

import numpy as np

from lab_driver.bench import Bench, simulated_bench
from lab_driver.bench._jobs.characterize import protocol_plan, request_for
from lab_driver.bench._jobs.engine import run_plan
from lab_driver.devices import InputRouter
from lab_driver.devices.drivers import ManualRouter
from lab_driver.runs import Recording

PLACES = {"interferometer": "{}", "reference splitter": "ref{}"}


@dataclass
class Question:
    text: str
    asked: tuple
    before: tuple
    made: tuple = ()

    @property
    def is_repeat(self):
        return "look again" in self.text


class Student:
    """``slip(question)`` returns where the fibres go instead, or None for no mistake."""

    def __init__(self, table, slip=lambda question: None):
        self.table, self.slip, self.questions = table, slip, []
        self._asked = ["off", "off"]

    def __call__(self, text):
        for source in re.findall(r"Block source (\d)", text):
            self._asked[int(source) - 1] = "off"
        for source in re.findall(r"source (\d) to the spectrometer", text):
            self._asked[int(source) - 1] = "spec"
        for source, port, what in re.findall(
            r"source (\d) to input (\d+) of the ([a-z ]+)\.", text
        ):
            self._asked[int(source) - 1] = PLACES[what].format(port)
        question = Question(text, tuple(self._asked), self.table.destinations)
        question.made = self.slip(question) or question.asked
        self.questions.append(question)
        self.table.advance(30)
        self.table.route(question.made)

    @property
    def moves(self):
        return sum(a != b for q in self.questions for a, b in zip(q.before, q.made, strict=True))


def by_hand(content, slip=lambda question: None):
    """Return an open bench whose fibres a student moves, and the student."""
    lab = Bench(content | {"router": {"driver": "manual"}})
    student = Student(lab.table, slip)
    lab.router = InputRouter(ManualRouter(lab.config.modes, confirm=student), name="router")
    return lab, student


def measured(content, slip=lambda question: None, **goals):
    """Run the protocol without storing or analysing it."""
    lab, student = by_hand(content, slip)
    with lab:
        run_plan(protocol_plan(lab, request_for(lab, **goals)), [recording := Recording()])
    return student, recording


def brief_bench(modes, seed, **simulation):
    """The default counting times and the ordinary flaws, with few points."""
    simulation = {"seed": seed, "flaws": "ordinary", "zero_spread_fs": 300} | simulation
    measurement = {"repetitions": 2, "points": 9, "search_range_fs": 900}
    return simulated_bench(modes, simulation=simulation, measurement=measurement)


def careless(modes, seed):
    """Forget, or take a wrong input, at half the questions where the counts could show it."""
    rng, seen = np.random.default_rng(seed), {"off"}

    def slip(question):
        asked, before = question.asked, question.before
        if question.is_repeat or "spec" in (*asked, *before) or asked == before:
            return None
        known, made = set(seen), before
        seen.update(asked)
        if rng.random() < 0.5 and not {"ref1", "ref2"} & set(asked):
            source = rng.choice([k for k in (0, 1) if asked[k] != before[k]])
            made = list(asked)
            made[source] = str(rng.integers(modes) + 1)
        lit = [place for place in made if place != "off"]
        is_mistake = set(made) != set(asked) and len(set(lit)) == len(lit)
        # An input that has never been lit may look like anything.
        shows = set(made) <= known or "off" not in asked
        return tuple(made) if is_mistake and shows and rng.random() < 0.5 else None

    return slip


def score(questions):
    """Return the mistakes caught and made, and the false alarms and the right plugs."""
    caught = made = false = right = 0
    for question, following in zip(questions, [*questions[1:], None], strict=True):
        doubted = following is not None and following.is_repeat
        if question.made != question.asked:
            made, caught = made + 1, caught + doubted
            if not doubted:
                break  # from here on, what is known of the inputs is wrong
        elif not question.is_repeat and "spec" not in question.asked:
            right, false = right + 1, false + doubted
    return np.array([caught, made, false, right])
