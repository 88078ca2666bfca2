"""The lasso and the elastic net: single fits, paths and cross-validation.

`problem` and `units` turn the caller's data into this, where y and each column have norm 1:

    minimise  |y - Z b|^2 / 2 + sum_j l1_j |b_j| + l2_j b_j^2 / 2,   lower <= b <= upper

`solver` and all below it work in those units, and see Z only through `design`.
"""
