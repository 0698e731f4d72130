# Two hosts, and two paths between them:   h0 - l0 < s0 > l1 - h1
#                                                    s1
version: 1
rate: 4M
hosts: [h0, h1]
switches:
  - {name: l0, grpc: "127.0.0.1:50051", device_id: 0}
  - {name: l1, grpc: "127.0.0.1:50052", device_id: 1}
  - {name: s0, grpc: "127.0.0.1:50053", device_id: 2}
  - {name: s1, grpc: "127.0.0.1:50054", device_id: 3}
links:
  - {a: h0, b: l0, b_port: 0}
  - {a: h1, b: l1, b_port: 0}
  - {a: l0, a_port: 1, b: s0, b_port: 0}
  - {a: l0, a_port: 2, b: s1, b_port: 0}
  - {a: l1, a_port: 1, b: s0, b_port: 1}
  - {a: l1, a_port: 2, b: s1, b_port: 1}
