/* A frame leaves with the headers that it came with, so it never changes size. */

control FrameDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}
