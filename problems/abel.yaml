# T is the time to slide down from height h, and p(h) the arc length gained for each unit of height.
# A time that grows as sqrt(h) belongs to a straight ramp; the second term bends it.
description: Abel's problem of finding a slide's shape from its times of descent.
domain: [0, 2]
parameters: {gravity: 9.81}
equation: int(p(z)/sqrt(2*gravity*(h - z)), z, 0, h) = sqrt(2*h/gravity)*(2 + 2*h/3)
exact: 2 + h
