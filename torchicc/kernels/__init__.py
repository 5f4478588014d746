"""Fused CPU kernels. Each is the twin of a tensor implementation, which takes it by itself.

Nothing here is public. A stage imports its kernel when it first needs it, so that importing
torchicc does not load Numba.

The detectors and the LDPC decoder compute on the 256-bit vectors of `lanes`, so their speed does
not depend on what the compiler vectorises. Each lane holds another block or codeword. Where eight
blocks would overflow the processor's cache, GaBP puts the users of one block in the lanes.

A step that has a gradient is followed by its backward step, `STEP_adjoint`. The backward pass keeps
only the inputs, and runs the iterations again. `torchicc.detection.operators` registers both with
torch. On Linux the kernels run on torch's own threads; their own are about a fifth slower.

Kernels are compiled afresh after an upgrade or an edit, on another type of CPU, and if the cache is
damaged. After you change one, run its tests with the indices checked:

    NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d) pytest tests/kernels
"""
