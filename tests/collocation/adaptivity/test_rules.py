import math
from dataclasses import replace

import numpy as np
import pytest

from ldnn_cli.collocation.adaptivity.decay import Decay
from ldnn_cli.collocation.adaptivity.hp_refinement import span_to_settle
from ldnn_cli.collocation.adaptivity.step_control import (
    Attempt,
    Pass,
    Retries,
    StepSize,
    StopPoints,
    TolerancePolicy,
    after_passes,
    after_swamping,
    growth_factor,
    growth_within_rounding,
    next_step_size,
    ruling,
    share_after_failures,
    share_after_miss,
    short_of,
    terms_needed,
    trend,
)
from ldnn_cli.collocation.basis.legendre import gauss, projection
from ldnn_cli.collocation.basis.mesh import Piece, graded_mesh, longest_span
from ldnn_cli.collocation.events.extinction import distance_ahead

ZERO, ONE = (0.0, 0.0), (1.0, 0.0)
UNIT = Piece(ZERO, ONE)


def spectrum_of(function, truncation=1e-4):
    return Decay(projection(400)[:30] @ function((gauss(400)[0] + 1) / 2), 16, truncation)


def attempt(truncation, length=1.0, **measures):
    return Attempt(
        Piece(ZERO, (length, 0.0)), Decay(np.ones(20), 16, truncation), 1e-12, np.ones(1), **measures
    )


@pytest.mark.parametrize(
    ("function", "ends"),
    [
        (np.sqrt, (True, False)),
        (lambda x: (1 - x) ** 0.3, (False, True)),
        (lambda x: np.sqrt(x * (1 - x)), (True, True)),
        (lambda x: np.abs(x - 0.37), (False, False)),
        (np.exp, (False, False)),
    ],
)
def test_coefficients_tell_which_end_is_singular(function, ends):
    assert spectrum_of(function).troubled_ends() == ends


def test_depth_follows_the_power():
    half, tenth = (spectrum_of(lambda x, p=p: x**p).depth(1e-12) for p in (0.5, 0.1))
    assert math.log(1e8) / 0.5 < half < 2 * math.log(1e8) / 0.5
    assert tenth > 4 * half


@pytest.mark.parametrize("ends", [(True, False), (False, True), (True, True)])
def test_a_graded_mesh_covers_its_piece_with_few_elements(ends):
    elements = graded_mesh(UNIT, ends, 75.0, longest_span(1))
    assert [element.left for element in elements] == [ZERO, *(element.right for element in elements[:-1])]
    assert (elements[-1].right, len(elements)) == (ONE, 4 * sum(ends))
    tips = [element for element in elements if not element.singular_point]
    assert [math.log(tip.length * sum(ends)) for tip in tips] == pytest.approx([-75.0] * sum(ends))


def test_elements_that_carry_slopes_are_short():
    assert max(element.span for element in graded_mesh(UNIT, (True, False), 40.0, longest_span(2))) < 6


def test_a_piece_is_divided_in_its_own_coordinate():
    halves = Piece(ONE, (1e8, 0.0), ZERO).divided(2)
    assert (halves[0].right[0], halves[0].singular_point) == (pytest.approx(1e4), ZERO)
    assert [half.singular_point for half in Piece(ONE, (4.0, 0.0), ZERO).divided(2)] == [None, None]


def test_growth_and_shrinkage_are_bounded():
    assert [growth_factor(used, 32) for used in (1, 32)] == [8.0, pytest.approx(0.81, abs=0.01)]
    assert [share_after_miss(needed, 32) for needed in (33, 1e4)] == [0.7, 0.25]
    assert growth_factor(20, round(terms_needed(20, 3.0))) == pytest.approx(3.0, rel=0.03)
    assert [share_after_failures(count) for count in (1, 3, 5)] == [0.25, 0.25, 0.25**4]


@pytest.mark.parametrize(
    ("lengths", "factor"),
    [([], 1), ([1, 2, 6], 2), ([9, 3, 1.5], 0.5), ([1, 3, 1], 1), ([1, 1.1, 1.2], 1), ([1, 99], 4)],
)
def test_only_a_steady_trend_counts(lengths, factor):
    assert trend(lengths) == factor


def test_a_step_that_dwarfs_its_distance_from_the_origin_is_logarithmic():
    assert next_step_size(UNIT, 1.5, ZERO, 150.0) == StepSize(1.5)
    assert next_step_size(UNIT, 8.0, ZERO, 150.0) == StepSize(math.log(9), ZERO)
    assert next_step_size(Piece(ONE, (1e9, 0.0), ZERO), 8.0, ZERO, 50.0) == StepSize(50.0, ZERO)


def test_a_step_stops_short_of_a_singular_point():
    assert short_of(math.inf, ONE, StepSize(3.0)) == StepSize(3.0)
    assert short_of(2.0, ONE, StepSize(3.0, ZERO)).extent < 2


def test_growth_is_held_to_the_rounding_allowed():
    factor = growth_within_rounding(1e-15, 1e-12, rise=20.0)
    assert 1e-13 < 1e-15 * 20 ** (factor - 1) < 1e-12


@pytest.mark.parametrize("power", [-2.0, -0.5, 1.0, 1.5])
def test_a_power_shows_its_distance(power):
    derivatives = [0.3**power, -power * 0.3 ** (power - 1), power * (power - 1) * 0.3 ** (power - 2)]
    assert distance_ahead(*map(np.array, derivatives)) == pytest.approx(0.3)


def test_a_route_meets_its_edges_with_even_pieces():
    stops, ends = StopPoints(0.0, [1.0, 1.5], 0.4), []
    while not stops.finished:
        (piece,) = stops.next_pieces()
        stops.advance(piece, stops.step_size)
        ends.append(sum(piece.right))
    assert ends == pytest.approx([0.4, 0.7, 1.0, 1.25, 1.5])


def test_an_event_ends_one_piece_and_leaves_the_step_size():
    stops = StopPoints(0.0, [9.0], 2.0)
    stops.end_at(stops.next_pieces()[0], (1e-3, 0.0))
    stops.advance(stops.next_pieces()[0], StepSize(8e-3))
    assert stops.next_pieces() == [Piece((1e-3, 0.0), (2.001, 0.0))]


@pytest.mark.parametrize(
    ("tried", "retries", "wanted"),
    [
        (attempt(0.0), Retries(), "good"),
        (attempt(0.0, hiding=True), Retries(), "hiding"),
        (attempt(0.0, trusted=False), Retries(), "untrusted"),
        (attempt(1e-9), Retries(), "missed"),
        (attempt(1e-9, 1e-4), Retries(first_miss=attempt(1e-9)), "noise"),
        (attempt(1e-11, 1e-4), Retries(first_miss=attempt(1e-9)), "missed"),
        (attempt(0.5, 1e-20), Retries(), "hopeless"),
        (attempt(0.05, 1e-33), Retries(first_miss=attempt(0.5)), "missed"),
        (attempt(0.0, rounding=1e-9, allowed_rounding=1e-12), Retries(), "rounded"),
        (attempt(0.0, rounding=1e-9, allowed_rounding=1e-12), Retries(rounding=1e-9), "rounded anyway"),
    ],
)
def test_rulings(tried, retries, wanted):
    assert ruling(tried, retries, 1.0, is_graded=False) == wanted


def test_further_passes_tighten_the_tolerance_until_that_cannot_help():
    policy = TolerancePolicy(1e-10)
    first = Pass(policy, estimate=1e-7, rounding=1e-14, dips=False)
    second = after_passes([first])
    assert second.target() == pytest.approx(policy.target() * 1e-5)
    assert after_passes([first, first._replace(policy=second)]) == "unresolved"
    assert after_passes([first._replace(rounding=1e-8)]) == "conditioning"
    assert after_passes([first._replace(dips=True)]) == replace(policy, keeps_small_values=True)
    tightest = after_swamping(policy, dips=False, by_rounding=False)
    assert after_swamping(tightest, dips=False, by_rounding=False) == "unresolved"
    assert after_swamping(policy, dips=False, by_rounding=True) == "conditioning"


def test_a_half_line_is_extended_by_the_power_that_it_settles_with():
    assert 1e4 * math.exp(span_to_settle([(1e2, 1e8), (1e4, 1e4)])) == pytest.approx(10**6.5)
    assert span_to_settle([(1e2, 1e8), (1e4, 1e8)]) == span_to_settle([(1e2, 1e8)]) < 3
