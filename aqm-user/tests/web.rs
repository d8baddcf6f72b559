//! The page, in Chromium, against real daemons. With AQM_SCREENSHOTS=FOLDER, each view is saved there.

mod support;

use aqm_user::lab::namespace::Process;
use nix::sys::signal::Signal;
use serde_json::json;
use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Read, Write},
    net::{Ipv4Addr, TcpListener, TcpStream, UdpSocket},
    path::Path,
    process::{Command, Stdio},
};
use support::{
    Ran,
    chromium::Browser,
    eventually,
    home::{Chatter, Home, pair},
    http, http_get,
    load::Load,
    rig::{FAR, Rig},
    sleep,
};

const LOOPBACK: &str = "127.0.0.1";
const ORIGIN: &str = "http://127.0.0.1:8470";
const SERVER: &str = "198.18.1.2";

/// The server, and the URL that it has printed.
fn serve(rig: &Rig, flags: &str) -> (Process, String) {
    let mut child =
        rig.command(&format!("web {flags}")).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let url = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    (Process(child), url)
}

/// Shows the page on a phone and on a laptop, in light and dark. Nothing may be wider than the screen.
fn look(browser: &mut Browser, view: &str) {
    for (width, scheme) in [(360, "dark"), (360, "light"), (1100, "dark"), (1100, "light")] {
        let screen = json!({ "width": width, "height": 740, "deviceScaleFactor": 1, "mobile": width < 500 });
        browser.call("Emulation.setDeviceMetricsOverride", screen);
        browser.call(
            "Emulation.setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
        );
        eventually("the page fits", || browser.evaluate("document.documentElement.scrollWidth") == width);
        let Some(folder) = std::env::var_os("AQM_SCREENSHOTS") else { continue };
        sleep(1.2);
        let whole = json!({ "x": 0, "y": 0, "width": width, "height": browser.evaluate("document.body.scrollHeight + 12"), "scale": 1 });
        let shot =
            browser.call("Page.captureScreenshot", json!({ "captureBeyondViewport": true, "clip": whole }));
        let encoded = tempfile::NamedTempFile::new().unwrap();
        fs::write(&encoded, shot["data"].as_str().unwrap()).unwrap();
        let picture = File::create(Path::new(&folder).join(format!("{view}-{width}-{scheme}.png"))).unwrap();
        Ran::of(Command::new("base64").arg("-d").arg(encoded.path()).stdout(picture)).ok();
    }
    assert!(browser.complaints.is_empty(), "{:?}", browser.complaints);
}

#[test]
fn only_the_secret_opens_it_and_it_only_reads() {
    let rig = Rig::new();
    let (mut server, url) = serve(&rig, "");
    let path = url.strip_prefix(ORIGIN).unwrap();
    let connect = || rig.near.within(|| Ok(TcpStream::connect((LOOPBACK, 8470))?)).unwrap();
    assert!(rig.far.within(|| Ok(TcpStream::connect((support::rig::NEAR, 8470))?)).is_err());
    for wrong in ["/", "/now", "//now", &path[..path.len() - 2], &format!("/x{}", &path[1..])] {
        assert!(http_get(connect(), wrong).starts_with("HTTP/1.1 403"), "{wrong}");
    }
    assert!(http_get(connect(), path.trim_end_matches('/')).contains(&format!("location: {path}")));
    assert!(http_get(connect(), &format!("{path}../Cargo.toml")).starts_with("HTTP/1.1 404"));
    assert!(http(connect(), &format!("POST {path}now HTTP/1.1\r\n\r\n")).starts_with("HTTP/1.1 405"));
    assert!(!http_get(connect(), &format!("{path}?{}", "x".repeat(20_000))).contains("200 OK"));
    // More idle clients than there are seats only delay the next.
    let _idle: Vec<TcpStream> = (0..40).map(|_| connect()).collect();
    assert!(http_get(connect(), &format!("{path}now")).contains(r#""lines":[]"#));
    rig.aqm("web").fails(1, "a free port");

    let other_site = rig.near.within(|| Ok(TcpListener::bind((LOOPBACK, 8000))?)).unwrap();
    std::thread::spawn(move || {
        for mut stream in other_site.incoming().flatten() {
            let answer = b"HTTP/1.0 200 OK\r\nContent-Type: text/html\r\n\r\nanother site";
            drop(stream.read(&mut [0; 4096]).and_then(|_| stream.write_all(answer)));
        }
    });
    let mut browser = Browser::open(&rig.near, LOOPBACK, "http://127.0.0.1:8000/");
    browser.await_text("body", "another site");
    let mut can_read = |url: &str, mode: &str| {
        browser.evaluate(&format!("fetch('{url}', {{ mode: '{mode}' }}).then(() => true, () => false)"))
            == true
    };
    assert!(can_read("/", "cors") && !can_read(&format!("{url}now"), "cors") && !can_read(&url, "no-cors"));
    server.signal(Signal::SIGTERM);
    assert!(server.0.wait().unwrap().success());
}

#[test]
fn it_follows_a_home_from_no_daemon_through_a_load_to_a_restart() {
    let (home, folder) = (Home::new(3), tempfile::tempdir().unwrap());
    let (rig, [laptop, console, phone]) = (&home.rig, &home.hosts[..]) else { unreachable!() };
    let (leases, config) = (folder.path().join("leases"), folder.path().join("config"));
    let name_hosts = |third: &str| {
        let lease = |(name, last)| format!("0 02:00:00:00:00:{last} 192.168.1.{last} {name} *\n");
        fs::write(&leases, [("laptop", 11), ("console", 12), (third, 13)].map(lease).concat()).unwrap();
    };
    name_hosts("<img/src=x>");
    let kids = "[[group]]\nname = 'kids'\nhosts = '192.168.1.12'\ndownload = '6mbit'";
    fs::write(&config, format!("upload = '5mbit'\ndownload = '20mbit'\n{kids}")).unwrap();
    let (server, url) = serve(rig, &format!("--names {}", leases.display()));
    let mut browser = Browser::open(&rig.near, LOOPBACK, &url);
    browser.await_text("#none", "aqm is not running");
    look(&mut browser, "none");

    let attach = || rig.attach_line(&format!("eth0 --config {}", config.display()));
    let mut running = attach();
    browser.await_text("#verdicts", "eth0 is idle.");
    browser.await_text("#hosts-note", "Nobody");
    look(&mut browser, "idle");

    let (far, _path) = rig.server_behind_far(20);
    let call = Chatter::start(vec![pair(phone, &far, (SERVER, 3478))]);
    let loads = [
        Load::start(laptop, &far, (SERVER, 443), 2),
        Load::fetch(laptop, &far, (SERVER, 80), 4),
        Load::fetch(console, &far, (SERVER, 8080), 4),
    ];
    browser.await_text("#verdicts", "eth0 is full both ways, and a call waits");
    for words in ["laptop", "kids", "cap 6 Mbit/s", "1 call", "?img?src?x?"] {
        browser.await_text("#hosts", words);
    }
    name_hosts("phone");
    browser.await_text("#hosts", "phone");
    browser.await_text("#moment", "laptop");
    look(&mut browser, "busy");
    browser.click("#day", 0.0);
    browser.await_text("#moment", "No call was seen");
    browser.click("[data-key='192.168.1.11'] summary", 0.5);
    browser.await_text("[data-key='192.168.1.11'] .flows", "198.18.1.2:443");
    browser.click("#study summary", 0.5);
    rig.aqm("switch eth0 --scheme vs").ok();
    browser.await_text("#laws", "Sliding variable");
    eventually("the switch is marked", || {
        browser.evaluate("document.querySelector('#laws').textContent.includes('to vs')") == true
    });
    look(&mut browser, "study");
    drop((loads, call));

    running.end(Some(Signal::SIGTERM));
    browser.await_text("#verdicts", "aqm has stopped on eth0");
    look(&mut browser, "stopped");
    let _running = attach();
    browser.await_text("#verdicts", "It gets a grade once");
    drop(server);
    browser.await_text("#lost", "cannot be reached");
    let _server = serve(rig, "");
    browser.await_text("#lost", "a new secret");
}

#[test]
fn two_lines_and_three_thousand_hosts_fit() {
    let rig = Rig::new();
    rig.ip(
        "link add <b>wan up type veth peer name modem\nlink set modem up\nroute add local 10.0.0.0/16 dev lo",
    );
    let _daemons = [rig.attach("eth0 --upload 100mbit"), rig.attach("<b>wan --scheme vs")];
    let (_server, url) = serve(&rig, "");
    let mut browser = Browser::open(&rig.near, LOOPBACK, &url);
    browser.await_text("#verdicts", "<b>wan is idle.");
    browser.click("[data-key='eth0']", 0.5);
    browser.await_text("#live", "of 100 Mbit/s");
    let sink = rig.far.within(|| Ok(UdpSocket::bind((FAR, 9))?)).unwrap();
    let send_from = |hosts: u32| {
        for host in 0..hosts {
            let socket = UdpSocket::bind((Ipv4Addr::from(0x0a00_0100 + host), 5000))?;
            (0..8).for_each(|_| drop(socket.send_to(&[0; 200], sink.local_addr().unwrap())));
        }
        Ok(())
    };
    rig.near.within(|| send_from(3000)).unwrap();
    eventually("most hosts that go on are counted", || {
        // More would not all find a slot, and how many push each other out depends on the speed of the machine.
        rig.near.within(|| send_from(1200)).unwrap();
        let note = browser.text("#hosts-note").replace(',', "");
        let hosts =
            note.strip_prefix("These are the heaviest 12 of ").and_then(|rest| rest.split(' ').next());
        hosts.is_some_and(|hosts| hosts.parse::<u32>().unwrap() > 1000)
    });
    look(&mut browser, "crowd");
}
