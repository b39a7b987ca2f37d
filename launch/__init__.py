"""The runners, the studies and the command line."""

# The matrices are small, so BLAS threads would only fight the nodes and the workers for the cores.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
