//! `import`, on files as sqm-scripts' users save them.

mod support;

use proptest::prelude::*;
use support::{Ran, aqm, seeded};

const UCI: &str = "config queue 'wan' # the line\n\toption enabled '1'\n\toption interface \"pppoe-wan\"\n\toption upload '8500'\n\
    \toption download 0\n\toption linklayer 'atm'\n\toption overhead '40'\n\toption tcMPU '96'\n\toption qdisc 'cake'\n\
    \toption eqdisc_opts 'nat ack-filter'\n\nconfig queue\n\toption enabled 0\n\toption interface eth1\n\toption upload 1000\n";

fn import(name: &str, bytes: impl AsRef<[u8]>, flags: &str) -> Ran {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(name), bytes).unwrap();
    aqm(&format!("import {} {flags}", folder.path().join(name).display()))
}

fn settings(ran: Ran) -> String {
    ran.ok().lines().skip(1).collect::<Vec<&str>>().join("; ")
}

#[test]
fn uci_is_read_however_it_was_saved_and_losses_are_named() {
    let utf16: Vec<u8> = format!("\u{feff}{UCI}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let windows = format!("\u{feff}{}", UCI.replace('\n', "\r\n")).into_bytes();
    for bytes in [UCI.into(), utf16, windows, [b"# caf\xe9's line\n", UCI.as_bytes()].concat()] {
        let ran = import("sqm", bytes, "");
        assert!(
            ran.err.contains("qdisc `cake`")
                && ran.err.contains("ack-filter")
                && ran.err.lines().count() == 2,
            "{ran:?}"
        );
        assert_eq!(settings(ran), "upload = \"8.5mbit\"; atm = true; overhead = 40; mpu = 96");
    }
    let two = UCI.replace("enabled 0", "enabled 1");
    import("sqm", &two, "").fails(2, "--interface from: pppoe-wan, eth1");
    assert_eq!(settings(import("sqm", &two, "--interface eth1")), "upload = \"1mbit\"");
    import("sqm", &two, "--interface eth9").fails(2, "no section is for eth9");
}

#[test]
fn shell_files_are_never_run_and_overhead_needs_a_link_layer() {
    let folder = tempfile::tempdir().unwrap();
    let witness = folder.path().join("ran");
    let file = format!(
        "UPLINK=790 # up\nexport DOWNLINK=\"12000\"\n#LINKLAYER=atm\nOVERHEAD=44\ntouch {}\n",
        witness.display()
    );
    let ran = import("eth0.iface.conf", &file, "");
    assert!(
        ran.out.contains("/etc/aqm/eth0.toml")
            && ran.err.contains("OVERHEAD")
            && ran.err.contains("is not run")
    );
    assert_eq!(settings(ran), "upload = \"790kbit\"; download = \"12mbit\"");
    assert!(
        settings(import("x", file.replace("#LINKLAYER=atm", "LINKLAYER=ethernet"), ""))
            .ends_with("12mbit\"; overhead = 44")
    );
    import("x", format!("UPLINK=$(touch {})", witness.display()), "").fails(1, "line 1: UPLINK is");
    import("x", "UPLINK=0\nDOWNLINK=0", "").fails(1, "both directions are off");
    assert!(!witness.exists());
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn a_damaged_file_gives_a_valid_config_or_an_error(edits in prop::collection::vec((0..UCI.len(), "[ '\"#=\n0-9a-]"), 1..4)) {
        let mut text = UCI.to_owned();
        edits.iter().for_each(|(at, letter)| text.replace_range(*at..=*at, letter));
        let ran = import("sqm", text, "");
        match ran.code {
            Some(0) => prop_assert!(aqm_user::config::Options::from_toml(&ran.out).is_ok()),
            code => prop_assert!(matches!(code, Some(1 | 2)) && ran.err.starts_with("error: ") && ran.out.is_empty()),
        }
    }
}
