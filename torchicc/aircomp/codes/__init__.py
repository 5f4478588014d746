"""Function codes: from each user's value to a few symbols, and from their sums to any function.

A `Task` says what is computed of which values. A `FunctionCode` is the stage that a link holds.
`torchicc.aircomp` exports the public names.
"""
