import operator

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_rom import DaskRomError
from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.memory import Memory, block_shape
from dask_rom.cluster.tree import reduce_tree, split_evenly, tree_depth
from dask_rom.cluster.workers import current_client, parallel_tasks

quick = settings(max_examples=100, derandomize=True, deadline=None)


@pytest.mark.parametrize("local", [False, True])
def test_references_become_results_and_unused_tasks_do_not_run(client, local):
    graph = TaskGraph("Adding", local=local)
    squares = [graph.add(pow, graph.constant(n), graph.share(2)) for n in range(5)]
    graph.add(operator.truediv, 1, 0)
    assert graph.compute([graph.add(sum, squares), squares[3]]) == [30, 9]


def test_each_block_comes_with_its_start(client):
    values, graph = np.arange(35).reshape(5, 7), TaskGraph("Mapping")
    grid = graph.map_blocks(lambda block, start: (start, block), da.from_array(values, (2, (3, 4))))
    assert grid.shape == (3, 2)
    for (i, j), block in graph.compute(list(grid.flat)):
        assert np.array_equal(block, values[i : i + 2, j : j + (4 if j else 3)])


def test_the_workers_are_found_and_their_memory_is_the_limit(client):
    assert (current_client(), parallel_tasks()) == (client, 2)
    memory = Memory.of_workers()
    assert (memory.limit, memory.threads) == (1e9, 1)
    memory.require(memory.per_task, "This", "less")
    with pytest.raises(DaskRomError, match="This needs 2.75 GB, and a worker has 1 GB. Try less"):
        memory.require(2e9, "This", "less")


@quick
@given(count=st.integers(1, 300), fan_in=st.integers(2, 17))
def test_a_tree_keeps_the_order_and_has_the_depth_it_says(count, fan_in):
    def combine(group):
        assert 2 <= len(group) <= fan_in
        return [n for items, _ in group for n in items], 1 + max(depth for _, depth in group)

    [(items, depth)] = reduce_tree([([n], 0) for n in range(count)], combine, fan_in)
    assert (items, depth) == (list(range(count)), tree_depth(count, fan_in))
    sizes = list(map(len, split_evenly(items, fan_in)))
    assert max(sizes) - min(sizes) <= 1


@quick
@given(shape=st.lists(st.integers(1, 50), min_size=1, max_size=4), elements=st.integers(1, 5000))
def test_a_block_fits_and_is_contiguous(shape, elements):
    block = block_shape(tuple(shape), elements)
    assert np.prod(block) <= elements
    assert np.empty(shape, bool)[tuple(map(slice, block))].flags.c_contiguous
