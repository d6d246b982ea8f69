//! The live map, in a headless Chromium.

use serde_json::{Value, json};

use crate::{
    needs_root,
    rig::{
        eventually,
        group::{member, port, sender},
        http,
        lab::{Background, Lab, ORBWAY},
        packet::{FAMILIES, group, host},
    },
};

/// A browser in a lab's host, which has no way out.
struct Browser<'a> {
    lab: &'a Lab,
    session: String,
    _processes: [Background; 2],
}

impl<'a> Browser<'a> {
    fn open(lab: &'a Lab) -> Self {
        let processes = [
            lab.spawn("host-a", &format!("{ORBWAY} lab view")),
            lab.spawn("host-a", "chromedriver --port=9515"),
        ];
        for port in [7733, 9515] {
            lab.await_listener("host-a", port);
        }
        let mut browser = Self { lab, session: String::new(), _processes: processes };
        let profile = format!("--user-data-dir={}", lab.path("profile").display());
        let flags = [
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-background-networking",
            "--disable-dev-shm-usage",
            "--window-size=1500,800",
            &profile,
        ];
        let session = browser.post(
            "",
            json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": flags}}}}),
        );
        browser.session = format!("/{}", session["sessionId"].as_str().unwrap());
        browser.post("/url", json!({"url": "http://127.0.0.1:7733/"}));
        browser
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        let request = format!("POST /session{}{path}", self.session);
        let (status, answer) =
            http::ask(self.lab, ("host-a", 9515), &request, "127.0.0.1", &body.to_string())
                .unwrap();
        assert_eq!(status, 200, "{answer}");
        serde_json::from_str::<Value>(&answer).unwrap()["value"].take()
    }

    fn value(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({"script": format!("const $ = (css) => document.querySelector(css); return {expression}"), "args": []}))
    }

    #[track_caller]
    fn await_true(&self, expression: &str) {
        eventually(expression, &json!(true), || self.value(&format!("Boolean({expression})")));
    }

    #[track_caller]
    fn click(&self, xpath: &str) {
        self.await_true(&format!("document.evaluate(`{xpath}`, document).iterateNext()"));
        let found = self.post("/element", json!({"using": "xpath", "value": xpath}));
        let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.post(&format!("/element/{id}/click"), json!({}));
    }
}

const SMALL_SKY: &str = r#"
routing = "ospf"
multicast_routing = { idle_s = 600 }
oam = { interval_ms = 1000 }
constellation = { pattern = "star", planes = 4, per_plane = 6, altitude_km = 4000, polar_lat_deg = 65 }
node = [
    { name = "host-a", role = "host" }, { name = "gw-a", role = "gateway", latitude = 34, longitude = -84 },
    { name = "host-b", role = "host" }, { name = "gw-b", role = "gateway", latitude = 48, longitude = 16 },
]
link = [{ a = "host-a", b = "gw-a" }, { a = "gw-b", b = "host-b" }]
"#;

#[test]
fn the_map_follows_the_lab_and_keeps_names_as_text() {
    needs_root!();
    let lab = Lab::from_scenario(SMALL_SKY, "--paused");
    lab.node("gw-a", "lsp add video --to 198.18.2.2").ok();
    let group = group(FAMILIES[0]);
    let source = host(FAMILIES[0], 1, 2);
    let _member = member(&lab, ("host-b", "eth0"), group, None);
    sender(&lab, "host-a", source).send_to(&[0], (group, port(group))).unwrap();

    let browser = Browser::open(&lab);
    browser.await_true(
        "$('#nodes').children.length == 28 && $('#land').getAttribute('visibility') == 'visible'",
    );
    for (choice, caption) in
        [("packet", "hops, "), ("label path video", "video is up, "), ("tree ", "gw-b ")]
    {
        browser.click(&format!("//option[contains(., '{choice}')]"));
        browser.await_true(&format!("$('#caption').textContent.match(/{caption}[1-9][0-9.]+ ms/) && $('#chosen path').getAttribute('d')"));
    }
    browser.click("//*[@data-name='gw-b']/*[1]");
    browser.await_true("$('#tables').textContent.match(/^gw-b.*Ports.*host-b.*Multicast trees.*video.*Destinations/)");

    let _ping = lab.spawn("host-a", "ping -i 0.05 -c 1200 198.18.2.2");
    browser
        .await_true("$('#links .light').getAttribute('d') && !$('#links .cut').getAttribute('d')");
    lab.orbway("lab node sat-3-3 fail").ok();
    browser
        .await_true("$('#links .cut').getAttribute('d') && $('.failed').dataset.name == 'sat-3-3'");
    let place = "$('[data-name=sat-0-0]').getAttribute('transform')";
    let before = browser.value(place);
    lab.orbway("lab clock advance 20").ok();
    browser.await_true(&format!("{place} != {before}"));

    browser.post("/url", json!({"url": "http://127.0.0.1:7733/?again#node=<img src=x>"}));
    browser.await_true("$('#tables h2')?.textContent == '<img src=x>' && !$('img')");
    browser.await_true("performance.getEntriesByType('resource').every((each) => each.name.startsWith(location.origin))");
}
