//! `pannier android on|off`: sets and clears a device's system proxy through adb.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, io};

use anyhow::{Context, bail, ensure};

use super::client::{Target, block_on};
use super::print;
use crate::admin::reachable;
use crate::admin::wire::ProxyStatus;
use crate::text::printable;

/// An emulator's name for its host's 127.0.0.1.
const EMULATOR_HOST: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 2);
/// The setting's value for no proxy. Deleting the setting would take effect only after a reboot.
const NO_PROXY: &str = ":0";

#[derive(clap::Args)]
pub struct Args {
    state: State,
    /// The device, as `adb devices` lists it, if there are several [env: ANDROID_SERIAL]
    #[arg(long, short)]
    serial: Option<String>,
    #[command(flatten)]
    target: Target,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum State {
    /// Send the device's traffic through the running proxy
    On,
    /// Let it connect directly again; this needs no running proxy
    Off,
}

/// How a device reaches the proxy.
#[derive(Debug, PartialEq)]
enum Route {
    Direct(SocketAddr),
    /// Through this port on the device's own loopback, which `adb reverse` carries to the host's.
    Reverse(u16),
}

impl Route {
    fn to(listen: SocketAddr, serial: &str) -> Self {
        let proxy = reachable(listen);
        match proxy.ip() {
            ip if !ip.is_loopback() => Self::Direct(proxy),
            // Unlike a reversed port, this address still works after adb restarts.
            ip if ip == Ipv4Addr::LOCALHOST && serial.starts_with("emulator-") => {
                Self::Direct((EMULATOR_HOST, proxy.port()).into())
            }
            _ => Self::Reverse(proxy.port()),
        }
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    match args.state {
        State::On => on(args.target, args.serial),
        State::Off => off(&Device::find(args.serial)?),
    }
}

fn on(target: Target, serial: Option<String>) -> anyhow::Result<()> {
    let status: ProxyStatus = block_on(target.locate()?.get("status", &[]))?;
    ensure!(
        !status.needs_password,
        "the proxy has a password (access.password), which Android's proxy setting cannot hold"
    );
    let device = Device::find(serial)?;
    let (address, until) = match Route::to(status.proxy, &device.serial) {
        Route::Direct(address) => (address, "pannier stops"),
        Route::Reverse(port) => {
            let socket = format!("tcp:{port}");
            device.adb(&["reverse", &socket, &socket])?;
            let address = (Ipv4Addr::LOCALHOST, port).into();
            (address, "pannier stops or the device is unplugged")
        }
    };
    device.set_proxy(&address.to_string())?;
    print(format!(
        "{} now uses the proxy at {address}.\n\
         For HTTPS, open http://pannier.test/ on it and install the CA.\n\
         Run `pannier android off` before {until}, or it will have no internet.\n",
        printable(&device.serial)
    ))
}

fn off(device: &Device) -> anyhow::Result<()> {
    let previous = device.proxy()?.parse::<SocketAddr>();
    device.set_proxy(NO_PROXY)?;
    if let Some(reversed) = previous.ok().filter(|it| it.ip().is_loopback()) {
        // This fails if unplugging the device has already removed the port.
        let _ = device.adb(&["reverse", "--remove", &format!("tcp:{}", reversed.port())]);
    }
    print(format!(
        "{} now uses no proxy.\n",
        printable(&device.serial)
    ))
}

struct Device {
    serial: String,
}

impl Device {
    /// With no serial number, adb picks the only device, or says why it cannot.
    fn find(serial: Option<String>) -> anyhow::Result<Self> {
        let serial = match serial {
            Some(serial) => serial,
            None => adb(&["get-serialno"])
                .context("cannot choose a device (if there are several, name one with --serial)")?,
        };
        Ok(Self { serial })
    }

    fn adb(&self, words: &[&str]) -> anyhow::Result<String> {
        adb(&[&["-s", &self.serial], words].concat())
    }

    fn proxy(&self) -> anyhow::Result<String> {
        self.adb(&["shell", "settings", "get", "global", "http_proxy"])
    }

    /// Reads the setting back, since before Android 7 `adb shell` succeeds whatever its command does.
    fn set_proxy(&self, value: &str) -> anyhow::Result<()> {
        let said = self.adb(&["shell", "settings", "put", "global", "http_proxy", value])?;
        ensure!(
            self.proxy()? == value,
            "the device did not take the proxy setting. {}",
            printable(&said)
        );
        Ok(())
    }
}

/// Runs the adb on the PATH, or else the Android SDK's, and returns the last line that it prints.
fn adb(words: &[&str]) -> anyhow::Result<String> {
    let in_sdk = (["ANDROID_HOME", "ANDROID_SDK_ROOT"].into_iter())
        .filter_map(|name| env::var_os(name).filter(|sdk| !sdk.is_empty()))
        .map(|sdk| Path::new(&sdk).join("platform-tools").join("adb"));
    for program in [PathBuf::from("adb")].into_iter().chain(in_sdk) {
        let output = match Command::new(program)
            .args(words)
            .stdin(Stdio::null())
            .output()
        {
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            output => output.context("cannot run adb")?,
        };
        let [stdout, stderr] =
            [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
        if !output.status.success() {
            let said: Vec<_> = stderr.lines().chain(stdout.lines()).collect();
            bail!(
                "`adb {}` failed: {}",
                words.join(" "),
                printable(&said.join(" "))
            );
        }
        // Lines about starting adb's server may come first.
        return Ok(stdout.trim().lines().last().unwrap_or_default().to_owned());
    }
    bail!(
        "adb was not found; put the Android SDK's platform-tools on the PATH, or set ANDROID_HOME"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_route_follows_from_the_device_and_where_the_proxy_listens() {
        let direct = |address: &str| Route::Direct(address.parse().unwrap());
        for (listen, serial, route) in [
            ("127.0.0.1:3128", "emulator-5554", direct("10.0.2.2:3128")),
            ("0.0.0.0:3128", "emulator-5554", direct("10.0.2.2:3128")),
            ("[::1]:3128", "emulator-5554", Route::Reverse(3128)),
            ("0.0.0.0:3128", "R5CT1", Route::Reverse(3128)),
            ("192.168.1.5:3128", "R5CT1", direct("192.168.1.5:3128")),
        ] {
            assert_eq!(Route::to(listen.parse().unwrap(), serial), route);
        }
    }
}
