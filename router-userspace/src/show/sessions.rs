//! What the topics about sessions of PGM and RIST have in common.

use router_common::repair::{Branch, BranchKey, Protocol, Rtt, Session, Tsi};

use crate::control::report::SessionName;
use crate::status::RouterStatus;

/// What is printed in place of a table of sessions without rows.
pub const NO_SESSIONS: &str = "no session of a [[reliable]] group is being forwarded";

/// The fields that name a session in a report.
pub fn name(tsi: Tsi, session: &Session) -> SessionName {
    SessionName {
        source: session.source.into(),
        group: session.group.into(),
        udp_port: Some(session.udp_port).filter(|&port| port != 0),
        session: match session.protocol() {
            Protocol::Rist => format!("{:#010x}", tsi.ssrc()),
            _ => tsi.to_string(),
        },
        protocol: Some(session.protocol().name().into()),
    }
}

/// The cells with the source and the group of a session.
pub fn name_cells(name: &SessionName) -> Vec<String> {
    let port = name.udp_port.map(|port| format!(":{port}")).unwrap_or_default();
    vec![name.source.to_string(), format!("{}{port}", name.group)]
}

/// The sessions that the data plane knows, sorted by group and source.
pub fn sorted(status: RouterStatus<'_>) -> Vec<(Tsi, Session)> {
    let mut sessions = status.maps.sessions.entries();
    sessions.sort_by_key(|(tsi, session)| (session.group, session.source, *tsi));
    sessions
}

/// The name of each interface that has seen a NAK or a repair of a session, with its state there.
pub fn branches(status: RouterStatus<'_>, tsi: Tsi) -> impl Iterator<Item = (String, Branch)> {
    status.config.slots().filter_map(move |(slot, interface)| {
        Some((interface.name.clone(), status.maps.branches.get(BranchKey::new(tsi, slot))?))
    })
}

/// A round-trip time in milliseconds, or `None` if it has not been measured.
pub fn millis(rtt: Rtt) -> Option<f64> {
    rtt.get().map(|rtt| rtt.as_micros() as f64 / 1e3)
}
