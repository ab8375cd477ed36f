"""The room in which a lane works on many neurons at once.

It is one vector of words with a part for each kind of number, at fixed places, so that the compiler
can compute eight neurons at once. Scalar loops fill it from the rows, and write the results back.
"""

from brian2_dca.jit import inline

CHUNK, VECTOR = 256, 8
#: For turns. The last part is as long as the model's map from an epoch.
NEURON, BLOCK, NOW, WAIT, PICK, GLIDING, MAP = range(0, 7 * CHUNK, CHUNK)
#: For a model without rates. The last part has the variables on which its motion depends.
MAY_GLIDE, ELAPSED, SURE, VALUES = BLOCK, WAIT, PICK, MAP


@inline
def whole_vectors(count: int) -> int:
    """Round up. The bound tells the compiler that the parts of the room do not overlap."""
    return min((count + VECTOR - 1) & -VECTOR, CHUNK) if count > 1 else count
