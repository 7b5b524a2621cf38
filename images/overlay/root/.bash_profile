echo "Try lsscsi, multipath -ll, smartctl -x /dev/sda or ctl status; poweroff ends the VM."
