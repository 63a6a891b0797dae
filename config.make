# shellcheck shell=sh disable=SC2154
# Adds the module to nginx's Makefile. CARGO_PROFILE=dev makes a quicker, unoptimised build.

sectional_profile=${CARGO_PROFILE:-release}
sectional_output=$sectional_profile
[ "$sectional_profile" = dev ] && sectional_output=debug
sectional_objs=$(cd "$NGX_OBJS" && pwd)
sectional_target=${CARGO_TARGET_DIR:-$sectional_objs/sectional}

cat <<END >>"$NGX_MAKEFILE"

modules:	$NGX_OBJS/ngx_http_sectional_module.so

.PHONY:	$NGX_OBJS/ngx_http_sectional_module.so
$NGX_OBJS/ngx_http_sectional_module.so:
	NGINX_SOURCE_DIR="$PWD" NGINX_BUILD_DIR="$sectional_objs" cargo build --locked --profile $sectional_profile \\
		--manifest-path "$ngx_addon_dir/ngx-module/Cargo.toml" --target-dir "$sectional_target"
	cp "$sectional_target/$sectional_output/libngx_http_sectional_module.so" \$@

install:	install-sectional

install-sectional:	$NGX_OBJS/ngx_http_sectional_module.so
	install -D -m 644 $NGX_OBJS/ngx_http_sectional_module.so '\$(DESTDIR)$NGX_MODULES_PATH/ngx_http_sectional_module.so'
END
