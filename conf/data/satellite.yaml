# As many steps and values as in the paper's section 6, with gaps in large patches.
steps: 9
observed: 0.329
gaps: clouds
