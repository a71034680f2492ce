//! A client's headers, trailers and upgrades cannot pass for the edge's word.

use crate::support::*;

#[test]
fn a_trailer_cannot_have_a_name_that_the_edge_sets_or_reads() {
    let host = Host::with(json!({"claim_headers": ["X-Other-Block"]}), &[]);
    let gate = host.auth(json!({
        "claims": [{"claim": "org", "name": "org", "header": "X-Org"}],
        "from": [{"source": "header", "name": "X-Token"}],
    }));
    let forbidden =
        ["X-Authenticated-User", "x_key~name", "X-Org", "X-Other-Block", "X-Token", "X-Forwarded-For", "X-HTTP-Method"];
    let mut trailers = Message::default().with(IN_TRAILERS, "").header("Grpc-Status", "0").header("X-Checksum", "1");
    for name in forbidden {
        trailers = trailers.header(name, "forged");
    }
    assert_eq!(host.ask(&gate, &trailers).texts(OUT_REMOVE_HEADER), forbidden);
}

#[test]
fn another_blocks_claim_header_is_removed_unless_an_earlier_gate_has_set_it() {
    let host = Host::with(json!({"claim_headers": ["X-Org", "X-Team"]}), &[]);
    let gate = host.auth(json!({}));
    let request = bearer(&token(json!({}))).headers(&[("X-Org", "forged"), ("X-Team", "blue"), ("X-Other", "kept")]);
    let removed = |request: &Message| host.ask(&gate, request).texts(OUT_REMOVE_HEADER).join(" ");
    assert_eq!(removed(&request), "X-Org X-Team");
    assert_eq!(removed(&request.with(IN_GATE_HEADERS, "X-Team")), "X-Org");
}

#[test]
fn no_upgrade_opens_a_tunnel_for_further_requests() {
    let host = Host::new();
    let gate = host.auth(json!({"public": ["*"]}));
    let is_removed = |protocol| host.ask(&gate, &get("/").header("Upgrade", protocol)).has(OUT_REMOVE_HEADER);
    assert_eq!(["H2C", "h2c-17", "HTTP/2.0", "websocket, TLS/1.0"].map(is_removed), [true; 4]);
    assert_eq!(["websocket", "SPDY/3.1"].map(is_removed), [false; 2]);
}
