/* v1model asks for two checksum controls, and no header here has a checksum. */

control NoChecksums(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}
