"""The one way from images to scores, for every command and call.

Threads decode each pair once, and prepare it for each scorer. The scorers' queues send many images to the devices
together. The rows come out in the order of the pairs.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from jiqa.images.loading import memory_share
from jiqa.images.notices import Notice, Notices
from jiqa.images.raster import Raster
from jiqa.scoring.backend import Details
from jiqa.scoring.inputs import read_pair
from jiqa.scoring.options import ValidatedPair
from jiqa.scoring.queue import MOST_WAITING, Pending, drive, finished, together
from jiqa.support.errors import InputError
from jiqa.support.machine import release_memory

if TYPE_CHECKING:
    from jiqa.scoring.scorer import Scorer

_HUGE_PIXELS = 20_000_000


class Outcome(NamedTuple):
    """What one scorer makes of one image."""

    details: Details  # empty where there is an error
    error: InputError | None = None
    pair: ValidatedPair | None = None  # the pixels that the score is of, with `keep_pairs`

    @property
    def score(self) -> float:
        """NaN where there is an error."""
        return float(self.details.get("score", math.nan))


class ScoredImage(NamedTuple):
    """A row of the stream."""

    name: str
    size: tuple[int, ...] | None  # its height and width, if it could be decoded
    outcomes: list[Outcome]  # one for each scorer
    notices: list[Notice]  # which have been given as warnings
    reference_error: InputError | None  # it is also the error of each scorer that needs a reference
    preview: Any = None

    @property
    def errors(self) -> list[InputError]:
        return [outcome.error for outcome in self.outcomes if outcome.error]


class _Input(NamedTuple):
    """One form of a pair, ready for a scorer's queue."""

    prepared: Any
    is_masked: bool
    pair: ValidatedPair | None


def score_stream(
    scorers: Sequence["Scorer"],
    pairs: Iterable[tuple[Any, ...]],
    *,
    preview: Callable[[Raster], Any] | None = None,
    keep_pairs: bool = False,
    threads_per_core: int = 1,
) -> Iterator[ScoredImage]:
    """Yield a row for each image, in order and in bounded memory. A bad image is a row with errors, and raises none.

    Args:
        scorers: They share the decoding.
        pairs: Each is `(image, reference)` or `(image, reference, mask)`. The reference may be None, or the error that
            the search for it gave.
        preview: Makes the row's `preview`, on the thread that decodes, of each image that the first scorer takes.
        keep_pairs: Whether the outcomes hold their pixels. No image then waits for others.
        threads_per_core: For decoding and preparing.
    """
    queues = [scorer.backend.queue() for scorer in scorers]

    def prepare(given: tuple[Any, ...]) -> tuple[ScoredImage, list[list[_Input] | InputError]]:
        pair = read_pair(*given)
        size = pair.image.size if isinstance(pair.image, Raster) else None
        inputs: list[list[_Input] | InputError] = []
        notices: list[Notice] = []
        for scorer in scorers:
            if size and math.prod(size) > _HUGE_PIXELS:
                release_memory()
            try:
                forms = scorer.validated(pair)
                inputs.append([_input_of(scorer, form, keep_pairs) for form in forms])
                notices += forms[0].notices
            except InputError as error:
                inputs.append(error.with_traceback(None))  # which would keep the pixels
        row = ScoredImage(pair.name, size, [], notices, pair.reference_error)
        if preview and isinstance(pair.image, Raster) and not isinstance(inputs[0], InputError):
            row = row._replace(preview=preview(pair.image))
        return row, inputs

    def submit(prepared: tuple[ScoredImage, list[list[_Input] | InputError]]) -> Pending:
        row, inputs = prepared
        outcomes = [_queued(*each, row.name) for each in zip(scorers, queues, inputs, strict=True)]
        return together(outcomes).then(lambda outcomes: row._replace(outcomes=outcomes))

    rows = drive(
        pairs,
        submit,
        prepare=prepare,
        memory_share=_memory_share,
        threads_per_core=threads_per_core,
        most_waiting=0 if keep_pairs else MOST_WAITING,
    )
    with Notices() as notices:
        for row in rows:
            notices.add(row.notices)
            yield row


def _memory_share(given: tuple[Any, ...]) -> float:
    image, reference, *_ = given
    return memory_share(image) * (1 if reference is None else 2)


def _input_of(scorer: "Scorer", form: ValidatedPair, keep_pair: bool) -> _Input:
    return _Input(scorer.backend.prepare(form), form.mask is not None, form if keep_pair else None)


def _queued(scorer: "Scorer", add: Callable[[Any], Pending], forms: list[_Input] | InputError, name: str) -> Pending:
    """The outcome of the worst of a pair's forms."""
    if isinstance(forms, InputError):
        return finished(Outcome({}, forms))
    try:
        details = together([add(form.prepared) for form in forms])
    except InputError as error:
        return finished(Outcome({}, error.with_traceback(None)))
    pairs = [form.pair for form in forms]
    is_masked = forms[0].is_masked

    def worst(results: list[Details]) -> Outcome:
        outcomes = [Outcome(each, None, pair) for each, pair in zip(results, pairs, strict=True)]
        if any(math.isnan(outcome.score) for outcome in outcomes):
            return Outcome({}, _no_value(scorer.name, name, is_masked))
        return (min if scorer.higher_is_better else max)(outcomes, key=lambda outcome: outcome.score)

    return details.then(worst)


def _no_value(scorer: str, image: str, is_masked: bool) -> InputError:
    if is_masked:
        return InputError(f"{image}: the mask is only at the edge, where {scorer} has no window. Widen it.")
    return InputError(
        f"{image}: {scorer} has no value for it. Its statistics need blocks with irregular detail at full and at "
        "half size, which an image without texture, or with a perfectly regular pattern, lacks. Use another model."
    )
