sessions: [14MAY06XA, 15AUG04XA, 19JUL24XA, 20APR06XA, 20APR07XA]
# A regional network, and a session newer than the Calc/Solve series.
others: [20APR01XA, 20230511-r41102]
