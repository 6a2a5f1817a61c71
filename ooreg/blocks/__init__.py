"""Dense and sparse columns behind Xv, X'v and X'WX, and the compiled kernels."""
