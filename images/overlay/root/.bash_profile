PATH=/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin
cd
echo "Try lsscsi, multipath -ll or smartctl -x /dev/sda; poweroff ends the VM."
