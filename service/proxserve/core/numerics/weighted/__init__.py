"""Direct algorithms in the metric of an array of steps, where entry i weighs 1 / steps[i].

Steps may span hundreds of decades, so a norm says nothing of the entries that weigh little. Each
algorithm is exact for data within a few roundings of the caller's, entry by entry.
"""
