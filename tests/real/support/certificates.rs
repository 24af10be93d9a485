//! A certificate authority, and certificates for the servers' host and for a client.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use super::finish;

/// The path of `ca.pem`, `server.pem`, `server.key`, `client.pem` or `client.key`.
pub fn certificates(file: &str) -> PathBuf {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let folder =
            Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("certificates-{}", std::process::id()));
        std::fs::create_dir_all(&folder).unwrap();
        let signed = &*format!(
            "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:{},DNS:localhost",
            super::host()
        );
        for (name, options) in [("ca", ""), ("server", signed), ("client", signed)] {
            let arguments = format!(
                "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN={name} -keyout {name}.key -out {name}.pem {options}"
            );
            finish(Command::new("openssl").args(arguments.split_whitespace()).current_dir(&folder)).ok();
        }
        folder
    });
    FOLDER.join(file)
}
