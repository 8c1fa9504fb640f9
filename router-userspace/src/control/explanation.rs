//! The reply to a request to explain some traffic: where it leaves, and why not elsewhere.

use serde::{Deserialize, Serialize};

use super::request::Traffic;

/// What became of some traffic while the data plane recorded it.
#[derive(Serialize, Deserialize)]
pub struct Explanation {
    #[serde(flatten)]
    pub traffic: Traffic,
    /// How many packets arrived during the recording.
    pub packets: u32,
    /// The lowest TTL among the sampled packets.
    pub ttl: Option<u8>,
    /// The size of the longest packet.
    pub longest_bytes: Option<u16>,
    /// What is wrong with the traffic as a whole, whatever the output.
    pub problems: Vec<Diagnosis>,
    /// What happens to the traffic at each configured interface.
    pub interfaces: Vec<InterfaceDiagnosis>,
}

/// One finding about some traffic.
#[derive(Serialize, Deserialize)]
pub struct Diagnosis {
    /// The finding as one word, for programs.
    pub cause: String,
    /// The finding as a sentence, with the cure if there is one.
    pub detail: String,
}

impl Diagnosis {
    pub fn new(cause: &str, detail: impl Into<String>) -> Self {
        Self { cause: cause.into(), detail: detail.into() }
    }
}

/// Whether some traffic leaves by one interface, and why.
#[derive(Serialize, Deserialize)]
pub struct InterfaceDiagnosis {
    pub name: String,
    /// Whether the traffic leaves here or, if no packet arrived, whether it would. This is `None` where
    /// the kernel decides.
    pub leaves: Option<bool>,
    #[serde(flatten)]
    pub diagnosis: Diagnosis,
}
