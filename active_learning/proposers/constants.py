"""The tuned numbers of the checks, each with its reason."""

# Probes
ACCEPTED_SHARE = 0.01  # of the directions, in which a mode may still hide when probing ends
SMALL_MODE = 0.15  # the first half of the probes look for modes with this share of the probability
NEAR_PROBES = 2  # that the simulator must stand, before the others go
FARTHER = 1.5  # times as far, where each lies in many more half-spaces
PLACED_WIDTH = 1.0  # with an interval this narrow, it is known how far out to probe
PROBES_A_PIECE = 3  # more, for each kink that has been found

# Leads
ALARM = 4.0  # standard deviations below the prediction that make a probe a lead,
MISJUDGED_ALARM = 2.4  # or fewer, if a run that seemed safe has failed
GRAVE = 12.0  # so far below that the surrogate has to account for it, wherever the lead goes
MOST_LEADS = 2  # each costs a run an input
MOST_BLATANT_LEADS = 5  # in all, for runs that failed where they seemed clearly safe
MOST_INPUTS_TO_CHASE = 50  # with more, an alarming probe simply joins the fit
LEAD_STEP = 0.3  # of the stencil round a lead: long, since the output there may be rough
FARTHEST_TRAIL = 1.5  # beyond where a mode would matter: a surprise farther out confirms nothing
ON_A_PLANE = 0.3  # a run is, if this near to it, in standard deviations of the inputs
TRUSTED_SPREAD = 3.0  # a surrogate that a probe has refuted must earn its record back

# Spot checks and follow-ups
BOUNDARY_RUNS = 3  # the fewest runs among the likely failures
FAILURE_SAMPLE = 128  # likely failures drawn, to choose among
CHOICES = 12  # the farthest of many more would lie where failure is unlikely
UNTESTED_SHARE = 0.08  # of a system's likely failures: a part with more gets a run of its own
MANY_CRASHES = 6  # so many lie beyond one edge only if there is one
MOST_ROUNDS = 2  # of follow-ups, at six runs each
FOLLOW_UP_SHARES = (0.95, 0.8, 0.6)  # of the way to an odd run, for each pair of them

# Discrete inputs
SMALL_STATE = 0.01  # of the probability: a state that cannot add more is not tried
RUNS_A_STATE = 2  # on the boundary of one that carries the risk, since one run shows no slope
NEARLY_AS_BAD = 0.75  # of the way to a state's worst point, so that a run still counts a step later
MOST_COUNTS = 24  # values of a count that are each tried; of more, half as many are spread evenly
MOST_PAIRS = 12  # of unusual states that are tried together: they grow as the square
MOST_PROBED_STATES = 6  # beside the usual one, at up to four runs each

# Gradients
FEWEST_INPUTS = 51  # with fewer, scattered runs find the directions as cheaply
FIRST_RUNS = 10  # before the first gradient: enough to choose where to measure it
GRADIENT_STEP = 0.03  # just over the gap at which two points count as one
FAR_FROM_DONE = 0.3  # an interval this wide calls for the next gradient sooner
FIRST_SLOPED_RUNS = 6  # if the model gives its gradient: each then says as much as d + 1 would

# Measuring
RUNS_TO_LEARN = 70  # beyond one an input: most smooth outputs are learned by then
RUNS_TO_STALL = 40  # likewise, before learning can be said to have stalled
SLOW_WIDTH = 0.8  # of a stalled interval by then; it falls as the square of the runs
NEARLY_DONE = 3.0  # times the tolerance, by then: within this, the criterion finishes sooner
LEARNING_SHARE, STALLED_SHARE = 0.35, 0.8  # of the runs, while it is slow and once it has stalled

# Noise
AVERAGING_SHARE = 0.75  # of the runs, once only noise is left to learn
TWINS = 3  # so that one which agrees by chance, or lies across a jump, is outvoted
NOISE_ODDS = 2.0  # in nats: a noisy fit this near to the best one is worth testing
# Of the variance of recent errors, at each look. Early on, a kink is taken for some noise too.
NOISE_SHARES = (0.8, 0.6, 0.4, 0.2)
