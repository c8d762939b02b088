"""One small CTMC in Storm's two formats.

From state 0 it goes to 1 or 2, with the chances 1/4 and 3/4, and from 1 on to 2.
"""

DRN = """// A comment
@type: CTMC
@value_type: double
@parameters

@reward_models
time cost
@nr_states
3
@nr_choices
3
@model
state 0 !4 [1, 0] init
//[!busy\t& n=-1]
\taction start [0, 10]
\t\t1 : 1
\t\t2 : 3
state 1 !0.5 [1, 2] left
//[busy\t& n=0]
\taction __NOLABEL__ [0, 0]
\t\t2 : 1/2
state 2 !1 [0, 0] deadlock done
//[!busy\t& n=5]
\taction 0 [0, 0]
\t\t2 : 1
"""
EXPLICIT = {
    "tra": "ctmc\n0 1 1\n0 2 3\n1 2 0.5\n",
    "lab": "#DECLARATION\ninit left done\n#END\n0 init\n1 left\n2 done\n",
    "state.rew": "1 2\n",
    "trans.rew": "0 1 10\n0 2 10\n",
}
COST = 10 + 1 / 4 * 2 * 2  # until "done"
