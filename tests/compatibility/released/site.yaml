version: 1
rate: 10G
hosts: [h0, h1]
switches:
  - {name: left, ovsdb: "unix:/run/left.sock", datapath_id: 7}
  - {name: right, grpc: "127.0.0.1:9559", device_id: 2}
  - spine
links:
  - {a: h0, b: left}
  - {a: h0, b: right}
  - {a: h1, b: right, rate: 25G}
  - {a: left, a_port: 48, b: spine, b_port: 1, delay_s: 0.001}
  - {a: right, a_port: 48, b: spine, b_port: 2}
