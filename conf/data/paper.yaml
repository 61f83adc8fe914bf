# The paper's section 5: cells seen at random.
steps: 20
observed: 0.3
gaps: random
