"""The lasso and the elastic net: single fits, paths and cross-validation.

`problem` turns the caller's data into a problem in which y and each column have norm 1:

    minimise  |y - Z b|^2 / 2 + sum_j l1_j |b_j| + l2_j b_j^2 / 2,   lower <= b <= upper

Everything below it works in those units, and sees Z only through `design`.
"""
