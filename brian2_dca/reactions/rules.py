"""The values of rules at the sample times, computed afterwards from what they read."""

from collections.abc import Mapping

import numpy as np

from brian2_dca.jit import kernel
from brian2_dca.reactions.expressions import Postfix
from brian2_dca.reactions.programs import Assembler, names_in, simplest
from brian2_dca.reactions.propensities import propensity


@kernel
def _evaluate(
    formulas: np.ndarray, code: np.ndarray, values: np.ndarray, inputs: np.ndarray, out: np.ndarray
) -> None:
    for sample in range(len(out)):
        for slot in range(len(inputs)):
            values[slot] = inputs[slot, sample]
        out[sample] = propensity(formulas[0], code, values)


def rule_values(
    rule: Postfix, samples: Mapping[str, np.ndarray], shape: tuple[int, int]
) -> np.ndarray:
    assembler = Assembler(dict.fromkeys(names_in(rule)))
    formulas, out = assembler.add([simplest(rule)]), np.empty(shape)
    inputs = np.empty((assembler.one, *shape))
    for name, slot in assembler.operands.items():
        inputs[slot] = samples[name]
    arrays = formulas, assembler.instructions(), np.array(assembler.values)
    _evaluate(*arrays, inputs.reshape(assembler.one, out.size), out.ravel())
    return out
