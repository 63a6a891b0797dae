//! Tells the compiler how the nginx that we build for was configured.

fn main() {
    println!("cargo::rerun-if-env-changed=DEP_NGINX_FEATURES");
    println!("cargo::rustc-check-cfg=cfg(nginx_has_ssl)");
    let features = std::env::var("DEP_NGINX_FEATURES").unwrap_or_default();
    if features.split(',').any(|feature| matches!(feature.trim(), "ssl" | "compat")) {
        println!("cargo::rustc-cfg=nginx_has_ssl");
    }
    println!("cargo::rustc-check-cfg=cfg(nginx_has_cache)");
    if features.split(',').any(|feature| feature.trim() == "http_cache") {
        println!("cargo::rustc-cfg=nginx_has_cache");
    }
    // Debian's nginx binds lazily, but a missing symbol should fail `nginx -t`, not a request.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,now");
}
