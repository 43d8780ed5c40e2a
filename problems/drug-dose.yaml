# A share of the drug binds to tissue and is released again at the rate b. The threshold of effect is 0.2.
description: A drug after one oral dose, with its peak, its exposure and the time for which it acts.
domain: [0, 24]
parameters: {ka: 1.2, ke: 0.25, a: 0.3, b: 0.1}
equation: c'(t) = ka*exp(-ka*t) - (ke + a)*c(t) + a*int(b*exp(-b*(t - s))*c(s), s, 0, t)
conditions: [c(0) = 0]
outputs:
  peak: maximum(c(t), t, 0, 24)
  peak_time: argmax(c(t), t, 0, 24)
  exposure: int(c(t), t, 0, 24)
  acts_for: root(c(t) - 0.2, t, peak_time, 24) - root(c(t) - 0.2, t, 0, peak_time)
  eliminated: ke*int(c(s), s, 0, t)
