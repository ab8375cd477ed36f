"""The sizes past which a file is refused, so that no file can exhaust time, memory or the stack."""

FILE_BYTES = 256 * 1024
INCLUDES = 64  # files, all of which count towards the size
BRACKETS = 32  # levels of ( [ {
DEPTH = 120  # levels of the syntax tree, with calls expanded: a sum of n terms has n
BRANCHES = 48  # levels of conditionals and loops, with calls expanded
LOOPS = 8  # levels of loops, with calls expanded
NODES = 20_000  # nodes of one block's tree, with calls expanded and loops unrolled
VALUES = 10_000  # values stored per site, counting each element of an array
UNKNOWNS = 500  # states in one system of equations
REACTANTS = 16  # the coefficient of one species in a reaction
ITERATIONS = 1_000_000  # passes through one loop, at run time
