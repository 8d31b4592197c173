"""Solves many windows whose whole covariances are at hand, so that no solve takes a pass."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

from mvdask.errors import InputError
from mvdask.estimation.first_pass import gram_model_bytes
from mvdask.estimation.risk_model import RiskModel
from mvdask.methods.interface import Answer, BuildRequest, solve_whole, whole_call
from mvdask.runtime.side_by_side import attempted, side_by_side
from mvdask.solver.objectives import Request


def solve_whole_windows(
    risks: Sequence[RiskModel], build_request: BuildRequest, is_chained: bool
) -> list[Answer]:
    """Solve the first window, and the later ones up to one that is refused.

    Those that seem not to depend on the weights before them are solved side by side first.
    """
    early = {} if is_chained else _solved_early(risks, build_request)
    answers = list[Answer]()
    for place, risk in enumerate(risks):
        try:
            request = build_request(place, answers[-1].points[0].x if answers else None)
            asked, answer = early.get(place, (None, None))
            answer = answer if asked is request else solve_whole(risk, request)
        except InputError:
            if not answers:
                raise
            break
        assert answer
        answers.append(answer)
    return answers


def _solved_early(
    risks: Sequence[RiskModel], build_request: BuildRequest
) -> dict[int, tuple[Request, Answer]]:
    """By place, the answers to the requests that hold if no halted asset is carried."""
    requests = {}
    with suppress(InputError):
        for place in range(len(risks)):
            request = build_request(place, None)
            if place == 0 or not _will_carry(request):
                requests[place] = request
    if len(requests) < 2:
        return {}
    calls = [attempted(whole_call(risks[at], each), InputError) for at, each in requests.items()]
    memory = gram_model_bytes(max(len(each.variances) for each in risks))
    if risks[0].in_memory() and risks[0].factors:
        memory = 5 * risks[0].factors.exposures.nbytes
    found = side_by_side(risks[0].runner, "solve", calls, memory)
    pairs = zip(requests.items(), found, strict=True)
    return {at: (request, Answer(points)) for (at, request), points in pairs if points}


def _will_carry(request: Request) -> bool:
    """Whether some weight is fixed, in a book that tends to hold every asset."""
    lower, upper = request.mandate.bounds
    return bool((lower == upper).any() and (request.is_parity or lower.min() < 0))
