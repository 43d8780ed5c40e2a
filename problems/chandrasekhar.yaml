description: Chandrasekhar's H-function, for light scattered by a deep atmosphere.
domain: [0, 1]
parameters: {albedo: 0.8}
equation: H(mu) = 1 + albedo/2*mu*H(mu)*int(H(nu)/(mu + nu), nu, 0, 1)
