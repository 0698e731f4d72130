version: 1
hosts: [h0, h1]
switches: [l0, l1, s0, s1]
links:
- {a: h0, a_port: 0, b: l0, b_port: 0, rate: 10000000}
- {a: h1, a_port: 0, b: l1, b_port: 0, rate: 10000000}
- {a: l0, a_port: 1, b: s0, b_port: 0, rate: 10000000}
- {a: l0, a_port: 2, b: s1, b_port: 0, rate: 10000000}
- {a: l1, a_port: 1, b: s0, b_port: 1, rate: 10000000}
- {a: l1, a_port: 2, b: s1, b_port: 1, rate: 10000000}
