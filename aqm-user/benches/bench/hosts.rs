//! The hosts at both ends of a line, and a count of their instructions, which share the guest's one CPU with the router's.

use aqm_user::{
    kernel::{hook::Hook, program::Program},
    lab::namespace::Namespace,
};
use aya::{
    maps::{Array, Map, MapData},
    programs::{
        SchedClassifier, TcAttachType,
        tc::{NlOptions, TcAttachOptions},
    },
};
use nix::{
    sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt},
    time::ClockId,
};
use socket2::{Domain, Socket, Type};
use std::{
    fs::File,
    io::IoSliceMut,
    mem::MaybeUninit,
    net::{SocketAddr, UdpSocket},
    num::NonZeroUsize,
    os::fd::AsRawFd,
    time::{Duration, Instant, UNIX_EPOCH},
};

const CALL_GAP: Duration = Duration::from_millis(2);
/// The transfers are tended at each so many of the call's packets.
const TENDING: u32 = 5;
const FILE_BYTES: usize = 1 << 20;

/// A host's TCP works as packets come, in the same soft interrupt as the router. So each packet is handed to it from
/// between two programs that add up the clock, and the difference of their sums is the time that it took.
pub struct HostClock(Vec<(Program, Array<MapData, u64>)>);

impl HostClock {
    pub fn new() -> Self {
        let adder = |_| {
            let mut program = Program::load(Hook::Egress).unwrap();
            program.load_baseline().unwrap();
            let sum: Map = program.ebpf.take_map("BASELINE").unwrap();
            (program, sum.try_into().unwrap())
        };
        Self((0..2).map(adder).collect())
    }

    /// For as long as the namespace lasts.
    pub fn watch(&mut self, host: &Namespace) {
        let rules = "qdisc add dev eth0 clsact\n\
            filter add dev eth0 ingress prio 2 protocol ip u32 match u32 0 0 action mirred ingress mirror dev lo continue\n\
            filter add dev eth0 ingress prio 4 protocol ip u32 match u32 0 0 action drop";
        host.configure(&[("ipv4/conf/all/rp_filter", "0"), ("ipv4/conf/lo/rp_filter", "0")]).unwrap();
        host.batch("tc", rules).unwrap();
        for ((program, _), priority) in self.0.iter_mut().zip([1, 3]) {
            let adder: &mut SchedClassifier =
                program.ebpf.program_mut("aqm_baseline").unwrap().try_into().unwrap();
            let options = TcAttachOptions::Netlink(NlOptions { priority, ..NlOptions::default() });
            let link = host
                .within(|| Ok(adder.attach_with_options("eth0", TcAttachType::Ingress, options)?))
                .unwrap();
            // Dropping it would look for the interface in this thread's namespace.
            std::mem::forget(adder.take_link(link).unwrap());
        }
    }

    /// Those of the hosts' kernels, and those of the calling thread, which is their program.
    pub fn nanos(&self) -> [f64; 2] {
        let sum = |index: usize| self.0[index].1.get(&0, 0).unwrap();
        // A packet may come between two readings.
        let reading = || Some((sum(0), sum(1))).filter(|(before, _)| *before == sum(0));
        let (before, after) = std::iter::repeat_with(reading).flatten().next().unwrap();
        let thread = Duration::from(ClockId::CLOCK_THREAD_CPUTIME_ID.now().unwrap());
        [(after.wrapping_sub(before) as i64 / 16) as f64, thread.as_nanos() as f64]
    }
}

/// CUBIC transfers in both directions, and a call upwards. Their program copies no byte.
pub struct Traffic {
    /// Each sender and its receiver.
    transfers: Vec<[Socket; 2]>,
    call: [UdpSocket; 2],
    file: File,
    /// Nothing is written here.
    sink: Vec<MaybeUninit<u8>>,
    packets: u32,
    bytes: usize,
    delays: Vec<f64>,
}

impl Traffic {
    /// Each of the `hosts` has a transfer each way, and a lone one has four.
    pub fn start(
        [lan, far]: [&Namespace; 2],
        server: &str,
        hosts: u8,
        megabits: u32,
        segment_bytes: u32,
    ) -> Self {
        let flows = hosts.max(4);
        // Only ACKs must set the senders off, and never this thread: what it sets off would pass for the router's
        // work. So their windows are held to 40 ms of a flow's share, and the buffers are far larger.
        let window_bytes = 5000 * megabits as usize / usize::from(flows);
        let buffer_bytes = 4 * window_bytes;
        // The largest window is settled by the handshake.
        let socket_in = |host: &Namespace| {
            let socket = host.within(|| Ok(Socket::new(Domain::IPV4, Type::STREAM, None)?)).unwrap();
            setsockopt(&socket, sockopt::SndBufForce, &buffer_bytes).unwrap();
            setsockopt(&socket, sockopt::RcvBufForce, &buffer_bytes).unwrap();
            socket.set_tcp_congestion(b"cubic").unwrap();
            socket
        };
        let listener = socket_in(far);
        listener.bind(&SocketAddr::new(server.parse().unwrap(), 80).into()).unwrap();
        listener.listen(1).unwrap();
        let connect = |number: u8| {
            let client = socket_in(lan);
            client.bind(&SocketAddr::from(([192, 168, 1, 11 + number / 2 % hosts], 0)).into()).unwrap();
            client.set_tcp_mss(segment_bytes).unwrap();
            client.connect(&listener.local_addr().unwrap()).unwrap();
            let mut ends = [client, listener.accept().unwrap().0];
            ends.rotate_left(usize::from(number % 2));
            for end in &ends {
                end.set_nonblocking(true).unwrap();
                end.set_linger(Some(Duration::ZERO)).unwrap();
            }
            ends
        };
        let call = [(lan, "192.168.1.11"), (far, server)]
            .map(|(namespace, address)| namespace.within(|| Ok(UdpSocket::bind((address, 5004))?)).unwrap());
        call[0].connect((server, 5004)).unwrap();
        setsockopt(&call[1], sockopt::ReceiveTimestampns, &true).unwrap();
        let file = tempfile::tempfile().unwrap();
        std::io::Write::write_all(&mut &file, &vec![7; FILE_BYTES]).unwrap();
        let (transfers, sink) =
            ((0..2 * flows).map(connect).collect(), vec![MaybeUninit::uninit(); 8 * FILE_BYTES]);
        let mut traffic = Self { transfers, call, file, sink, packets: 0, bytes: 0, delays: Vec::new() };
        // Newer kernels set the limit anew when the first data comes.
        for _ in 0..10 {
            traffic.transfers.iter().for_each(|[_, receiver]| limit_window(receiver, window_bytes as i32));
            traffic.run(0.02);
        }
        traffic
    }

    pub fn run(&mut self, seconds: f64) {
        let start = Instant::now();
        while start.elapsed().as_secs_f64() < seconds {
            let mut packet = [0; 200];
            packet[..8].copy_from_slice(&UNIX_EPOCH.elapsed().unwrap().as_secs_f64().to_be_bytes());
            drop(self.call[0].send(&packet));
            self.packets += 1;
            if self.packets.is_multiple_of(TENDING) {
                self.tend();
            }
            std::thread::sleep(CALL_GAP);
        }
    }

    fn tend(&mut self) {
        for [sender, receiver] in &self.transfers {
            while sender
                .sendfile(&self.file, 0, NonZeroUsize::new(FILE_BYTES))
                .is_ok_and(|sent| sent == FILE_BYTES)
            {}
            self.bytes += receiver.recv_with_flags(&mut self.sink, libc::MSG_TRUNC).unwrap_or(0);
        }
        while let Some(delay) = self.receive_call() {
            self.delays.push(delay);
        }
    }

    fn receive_call(&self) -> Option<f64> {
        let (mut sent, mut control) = ([0; 8], nix::cmsg_space!(libc::timespec));
        let mut parts = [IoSliceMut::new(&mut sent)];
        let message =
            recvmsg::<()>(self.call[1].as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::MSG_DONTWAIT)
                .ok()?;
        let ControlMessageOwned::ScmTimestampns(arrived) = message.cmsgs().ok()?.next()? else { return None };
        Some(Duration::from(arrived).as_secs_f64() - f64::from_be_bytes(sent))
    }

    /// The bytes that have arrived since the last call, and the call's delays in seconds.
    pub fn take(&mut self) -> (f64, Vec<f64>) {
        self.tend();
        (std::mem::take(&mut self.bytes) as f64, std::mem::take(&mut self.delays))
    }
}

fn limit_window(socket: &Socket, bytes: i32) {
    let (value, length) = ((&raw const bytes).cast(), size_of_val(&bytes) as u32);
    // SAFETY: the value is as long as we say.
    let status =
        unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_TCP, libc::TCP_WINDOW_CLAMP, value, length) };
    assert_eq!(status, 0);
}
