"""The queue and its driver, with a batcher that only notes what it is given."""

from fractions import Fraction

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np

from jiqa.scoring.queue import Batcher, Call, Queue, drive


class Doubler(Batcher):
    """An item is (number, quarters of a batch, group)."""

    calls_under_way = 2
    most_load = Fraction(2)

    def __init__(self):
        self.batches = []

    def load(self, item):
        return Fraction(item[1], 4)

    def group(self, item):
        return item[2]

    def calls(self, items):
        if items:
            self.batches.append([number for number, *_ in items])
            doubled = 2 * np.int32(self.batches[-1])
            yield Call(lambda: jax.device_put(doubled), [(row, row) for row in range(len(items))])


def batches_of(items):
    queue = Queue(batcher := Doubler())
    list(drive([(number, *item) for number, item in enumerate(items)], queue.add))
    return batcher.batches


def test_a_batch_takes_what_fits_and_a_group_stays_together_up_to_its_limit():
    assert batches_of([(2, None), (1, None), (2, None), (9, None), (1, None)]) == [[0, 1], [2], [3], [4]]
    assert batches_of([(3, "a")] * 4 + [(1, "b"), (1, "c")]) == [[0, 1, 2], [3, 4], [5]]


@hypothesis.given(st.lists(st.tuples(st.integers(1, 6), st.sampled_from([None, "a", "b"]))), st.integers(0, 5))
def test_results_keep_their_order_and_only_so_many_wait(items, most_waiting):
    taken, results = [], []

    def source():
        for number, item in enumerate(items):
            assert len(taken) - len(results) <= most_waiting
            taken.append(number)
            yield number, *item

    for [result] in drive(source(), Queue(Doubler()).add, most_waiting=most_waiting):
        results.append(int(result))
    assert results == [2 * number for number in range(len(items))]
