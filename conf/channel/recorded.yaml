# Channel matrices from your own file; set channel.path.
_target_: torchicc.channels.Recorded
path: ???            # .npy, .npz, .pt, .mat or HDF5
variable: null       # a name, or a list such as [REAL,IMAG], if the file holds several arrays
axes: null           # [count,antenna,user] by default; there are also part and extra
test_fraction: 0.2   # the end of the file, kept out of training
normalize: none      # none, mean (the file to unit power) or matrix (each matrix)
users: all           # all, first or random (fewer than the file), or positions (one vector each)
antennas: null       # keep only so many of the file's antennas
variable_axis: part  # what a list of variables runs along: part, user, antenna or count
real_form: false     # the file holds [[Re H, -Im H], [Im H, Re H]]
