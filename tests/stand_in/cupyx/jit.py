"""Part of the stand-in for CuPy: a kernel runs thread by thread, with every index checked.

Numba compiles it, since Python would take minutes. Each function gets one more argument, which
holds the thread's numbers and what its warp has shuffled. The threads run from the last to the
first, so a shuffle down finds its value ready.
"""

import ast
import inspect
from functools import cache, cached_property

import cupy
import numba
import numpy as np

WARP, MOST_SHUFFLES = 32, 2**16
BLOCK_INDEX, THREAD_INDEX, SHUFFLES = range(3)


@numba.njit(boundscheck=True)
def _shuffle_down(mask, value, delta, thread):
    numbers, shuffled = thread
    lane, turn = numbers[THREAD_INDEX] % WARP, numbers[SHUFFLES]
    shuffled[turn, lane] = value
    numbers[SHUFFLES] += 1
    return shuffled[turn, lane + delta] if lane + delta < WARP else value


@cache
def _grid_of(function):
    @numba.njit
    def run(blocks, size, arguments):
        numbers, shuffled = np.zeros(3, np.int64), np.empty((MOST_SHUFFLES, WARP))
        for number in range(blocks * size - 1, -1, -1):
            numbers[BLOCK_INDEX], numbers[THREAD_INDEX] = divmod(number, size)
            numbers[SHUFFLES] = 0
            function(*arguments, (numbers, shuffled))

    return run


class _ForOneThread(ast.NodeTransformer):
    def __init__(self, helpers):
        self.helpers = {*helpers, "_shuffle_down"}

    def visit_FunctionDef(self, node):
        node.args.args = [ast.arg(each.arg) for each in node.args.args] + [ast.arg("_own")]
        node.decorator_list, node.returns = [], None
        return self.generic_visit(node)

    def visit_Attribute(self, node):
        replacements = {
            "jit.blockIdx.x": f"_own[0][{BLOCK_INDEX}]",
            "jit.threadIdx.x": f"_own[0][{THREAD_INDEX}]",
            "jit.shfl_down_sync": "_shuffle_down",
        }
        if ast.unparse(node) in replacements:
            return ast.parse(replacements[ast.unparse(node)], mode="eval").body
        return self.generic_visit(node)

    def visit_Call(self, node):
        self.generic_visit(node)
        if ast.unparse(node.func) in self.helpers:
            node.args.append(ast.Name("_own", ast.Load()))
        return node


class _Kernel:
    def __init__(self, function):
        self.function = function

    @cached_property
    def for_one_thread(self):
        scope, used = self.function.__globals__, self.function.__code__.co_names
        helpers = {k: scope[k].for_one_thread for k in used if isinstance(scope.get(k), _Kernel)}
        tree = _ForOneThread(helpers).visit(ast.parse(inspect.getsource(self.function)))
        scope = scope | helpers | {"cupy": np, "_shuffle_down": _shuffle_down}
        exec(ast.unparse(tree), scope)
        return numba.njit(scope[self.function.__name__], boundscheck=True, error_model="numpy")

    def __call__(self, grid, block, arguments):
        def launch(grid, block, arguments):
            # Numba would compile again for each layout, so it gets contiguous copies.
            own = [np.require(a, requirements="CW") if np.ndim(a) else a for a in arguments]
            _grid_of(self.for_one_thread)(*grid, *block, tuple(own))
            for array, copy in zip(arguments, own, strict=True):
                if copy is not array and array.flags.writeable:
                    array[...] = copy

        launch.__name__ = name = self.function.__name__
        cupy.on_device(launch, f"{self.function.__module__}.{name}")(grid, block, arguments)


def rawkernel(*, mode, device):
    return _Kernel
