//! Crafted packets, and running the loaded program on them.

use aqm_common::{
    fixed::Ticks,
    plan::{Flags, Plan},
};
use aqm_user::{
    control::compile,
    kernel::{hook::Hook, program::Program},
    laws::Policy,
    units::{PacketRate, Packets, Rate},
};
use aya::programs::{TestRun, TestRunOptions, TestRunResult};

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ACK: u8 = 0x10;
pub const ECT_0: u8 = 2;

pub fn tcp(port: u16, sequence: u32, flags: u8, payload: usize) -> Vec<u8> {
    [
        &port.to_be_bytes()[..],
        &[0, 80],
        &sequence.to_be_bytes(),
        &[0; 4],
        &[0x50, flags],
        &[0; 6],
        &vec![7; payload],
    ]
    .concat()
}

/// Zero for a header whose checksum is right.
pub fn checksum(header: &[u8]) -> u16 {
    let sum: u32 = header.chunks(2).map(|pair| u32::from(u16::from_be_bytes([pair[0], pair[1]]))).sum();
    let sum = (sum & 0xffff) + (sum >> 16);
    !((sum + (sum >> 16)) as u16)
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Ipv4 {
    pub tos: u8,
    pub option_words: u8,
    pub id: u16,
    pub fragment: u16,
}

impl Ipv4 {
    pub fn around(self, protocol: u8, payload: &[u8]) -> Vec<u8> {
        let options = vec![1; 4 * usize::from(self.option_words)];
        let [length, id, fragment] =
            [(20 + options.len() + payload.len()) as u16, self.id, self.fragment].map(u16::to_be_bytes);
        let rest = [64, protocol, 0, 0, 198, 18, 0, 1, 198, 19, 0, 2];
        let mut header =
            [&[0x45 + self.option_words, self.tos][..], &length, &id, &fragment, &rest, &options].concat();
        let sum = checksum(&header);
        header[10..12].copy_from_slice(&sum.to_be_bytes());
        [&header, payload].concat()
    }
}

/// `extensions` are the kinds of the headers, of eight bytes each, before the payload.
pub fn ipv6(class: u8, extensions: &[u8], protocol: u8, payload: &[u8]) -> Vec<u8> {
    let kinds = [extensions, &[protocol]].concat();
    let chain: Vec<u8> = kinds[1..].iter().flat_map(|next| [*next, 0, 0, 0, 0, 0, 0, 0]).collect();
    let first = (6 << 28 | u32::from(class) << 20 | 0xa_bcde).to_be_bytes();
    let length = ((chain.len() + payload.len()) as u16).to_be_bytes();
    [&first[..], &length, &[kinds[0], 64], &[0xfd; 16], &[0xfc; 16], &chain, payload].concat()
}

pub fn ethernet(kind: u16, payload: &[u8]) -> Vec<u8> {
    [&[2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2][..], &kind.to_be_bytes(), payload].concat()
}

/// An IP packet behind Ethernet, `tags` VLAN tags and perhaps PPPoE.
pub fn framed(packet: &[u8], tags: usize, pppoe: bool) -> Vec<u8> {
    let (mut kind, ppp) = if packet[0] >> 4 == 4 { (0x0800_u16, 0x21) } else { (0x86dd, 0x57) };
    let mut payload = packet.to_vec();
    if pppoe {
        (kind, payload) = (0x8864, [&[0x11, 0, 0, 1, 0, 0, 0, ppp], packet].concat());
    }
    for tag in [0x8100, 0x88a8].into_iter().take(tags) {
        (kind, payload) = (tag, [&[0, 5][..], &kind.to_be_bytes(), &payload].concat());
    }
    ethernet(kind, &payload)
}

/// A frame of TCP data over IPv4, `bytes` long in all.
pub fn data(port: u16, tos: u8, bytes: usize) -> Vec<u8> {
    framed(&Ipv4 { tos, ..Ipv4::default() }.around(TCP, &tcp(port, 1, ACK, bytes - 54)), 0, false)
}

/// A plan for 1000-byte packets that never expires, with no floor.
pub fn plan(policy: impl Into<Policy>, rate: Rate) -> Plan {
    let plan =
        compile::plan(&policy.into(), Packets(0.0), rate, PacketRate(rate.bytes_per_second() / 1000.0));
    Plan { expires: Ticks(u64::MAX), ..plan }
}

pub fn flagged(plan: Plan, flag: Flags) -> Plan {
    Plan { flags: plan.flags.with(flag, true), ..plan }
}

pub struct Loaded {
    pub program: Program,
    hook: Hook,
}

impl Loaded {
    pub fn new(hook: Hook, plan: &Plan) -> Self {
        let mut program = Program::load(hook).expect("loading eBPF needs root");
        program.publish(plan);
        Self { program, hook }
    }

    pub fn test_run(&mut self, options: TestRunOptions<'_>) -> anyhow::Result<TestRunResult> {
        Ok(if self.hook == Hook::Xdp {
            self.program.xdp()?.test_run(options)
        } else {
            self.program.tc()?.test_run(options)
        }?)
    }

    pub fn repeat(&mut self, frame: &[u8], repeat: u32) -> TestRunResult {
        self.test_run(TestRunOptions { data_in: Some(frame), repeat, ..TestRunOptions::new() }).unwrap()
    }

    /// The frame as it leaves, or `None` if it is dropped.
    pub fn try_run(&mut self, frame: &[u8], context: Option<&[u8]>) -> anyhow::Result<Option<Vec<u8>>> {
        let mut out = vec![0; frame.len()];
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut out),
            ctx_in: context,
            ..TestRunOptions::new()
        };
        let code = self.test_run(options)?.return_value as i32;
        // XDP_PASS and XDP_DROP; TCX_NEXT, which hands the packet on, and TCX_DROP.
        let (pass, drop) = if self.hook == Hook::Xdp { (2, 1) } else { (-1, 2) };
        assert!(code == pass || code == drop, "the program returned {code}");
        Ok((code == pass).then_some(out))
    }

    pub fn run(&mut self, frame: &[u8]) -> Option<Vec<u8>> {
        self.try_run(frame, None).unwrap()
    }
}
